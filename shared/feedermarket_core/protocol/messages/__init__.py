"""The messages that cross the bus, and that a run's log keeps.

- `base`: what all have in common.
- `setup`: what a run is, sent once.
- `aggregator`: what workers send.
- `operator`: what opens, settles and records a round.
- `limits`: envelopes and AC checks.
- `prices`: the prices of a round.
- `talk`: the iterations of private clearing.
- `rules`: what a run's rules make of these.
- `outside`: what an outside participant is sent.
- `codec`: from bytes to a checked message.
"""
