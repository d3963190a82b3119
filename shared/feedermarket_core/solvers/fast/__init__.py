"""An interior point method for (6) and (4) that uses their structure, with its inner loops compiled by Numba.

- `barrier`: the steps of Mehrotra's method for variables between two bounds.
- `riccati`: one aggregator's Newton system, solved by a Riccati recursion over time.
- `physical`: adds charging losses, leakage and missed energy to that recursion.
- `tariff`: adds a purchase at a higher price than the sale, for a retail tariff or network charges.
- `passes`: the compiled loops over a fleet.
- `aggregators`: a fleet's variables, and problem (4).
- `working_set`: the constraints that are carried in each step.
- `coupling`: the equations that tie the connection points together.
- `schur`: the Newton system of the prices, which is left once the aggregators' variables are eliminated.
- `schur_cg`: the same by conjugate gradients, where it is large.
- `threads`: sharing the work among the processor's cores.
- `warm`: the first iterate, from a guess at the solution.
- `clearing`: problem (6).
"""
