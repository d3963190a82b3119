"""The protocol between the services.

- `messages`: the messages, as data only.
- `context`: the network model, market design and windows that follow from a run's setup.
- `offers` and `notices`: translation between messages and the market's arrays.
- `codec` and `checks`: from bytes to a message that fits its run.
- `admission`: which offers and trades are rejected.
"""
