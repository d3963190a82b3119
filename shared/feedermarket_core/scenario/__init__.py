"""Turns a scenario's settings into the inputs of a run. `build` is the entry point, and calls the other modules.

Arrays are over N aggregators, H homes, S storages and T steps. The "street" is all load and generation of a per-phase
feeder that is outside the market.
"""
