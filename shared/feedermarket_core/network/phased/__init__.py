"""The network model in which each customer is on its own phases."""
