"""Solve a circuit in OpenDSS and describe it. This runs in a subprocess, as OpenDSS can crash on bad input.

A description is plain JSON. Complex numbers are written as real and imaginary parts in turn.
"""
