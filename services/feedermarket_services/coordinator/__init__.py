"""The coordinator: it gathers offers, posts prices and settles trades.

- `service`: a round, as in Algorithm 1.
- `deadline`: collecting the workers' messages, and what happens to workers who miss the round's deadline.
- `parties`: the DNSP, the aggregators and the node agents, as a market design reaches them over the bus.
"""
