"""The data of the market: the fleet and its storage, a window, the timeline, events and custom participants."""
