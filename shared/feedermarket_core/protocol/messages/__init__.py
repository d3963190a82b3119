"""The messages that cross the bus and that a run's log keeps. They are data only, with no market logic.

- `base`: the header and encoding that all share.
- `setup`: the run's clock, feeder, participants and rules, sent once.
- `aggregator`: offers, capabilities, trades and states.
- `operator`: ticks, ledgers, settlements, grid states and notes.
- `dnsp`: envelopes and AC checks.
- `prices`: the prices of a round.
- `iterations`: the signals and answers of private clearing.
- `external`: what an external participant is sent.
"""
