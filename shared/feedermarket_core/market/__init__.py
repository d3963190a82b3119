"""One window of the market: envelopes (3), clearing (6), responses (4), certificate and settlement.

The numbers are the paper's equations, which `docs/market.md` states with their symbols. Arrays are over N aggregators,
S storages, C classes of aggregators, K connection points, M constraints and T steps.
"""
