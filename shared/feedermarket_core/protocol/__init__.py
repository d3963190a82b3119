"""The messages between services, and their translation to and from the market's arrays."""
