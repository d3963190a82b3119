"""The aggregators: workers, and the processes that host them."""
