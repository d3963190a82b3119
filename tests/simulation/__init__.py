"""Runs of all services on the memory transport, with seeded faults and a virtual clock.

- `virtual_time`: the event loop.
- `faults`: where a fault can strike, and the plan that a seed gives.
- `network`: the transport that carries out a plan.
- `cases`: the scenarios.
- `runs`: one simulated run, and its comparison with an undisturbed one.
"""
