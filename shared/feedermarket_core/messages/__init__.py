"""The messages that cross the bus, and that a run's log keeps.

- `base`: what all have in common.
- `setup`: what a run is, sent once.
- `aggregator`: what workers send.
- `operator`: what the clock, the coordinator, the DNSP and the recorder send.
- `outside`: what an outside participant is sent.
- `codec`: from bytes to a checked message.
"""
