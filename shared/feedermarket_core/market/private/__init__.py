"""Clearing in which nobody is told an aggregator's state, forecast or preferences: Remark 1 of the paper.

- `splitting`: ADMM as Douglas-Rachford splitting, with adaptive penalties and Anderson acceleration.
- `balance`: the coordinator's half of an iteration.
- `admm`: one window, as the coordinator sees it.
- `peer`: the same iteration with no coordinator, as one node sees it.
"""
