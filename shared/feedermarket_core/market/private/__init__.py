"""Clearing in which nobody is told an aggregator's state, forecast or preferences: Remark 1 of the paper.

- `splitting`: ADMM in the form of Douglas and Rachford, with its step sizes and its acceleration.
- `network`: the coordinator's half of an iteration.
- `admm`: one window, as the coordinator sees it.
- `peer`: the same iteration with no coordinator, as one node sees it.
"""
