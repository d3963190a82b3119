"""Numerical methods: the fast interior point method, the CVXPY reference, and small quadratic programmes."""
