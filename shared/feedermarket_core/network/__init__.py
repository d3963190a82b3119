"""The network as the market sees it (`model`), and its implementation for a balanced radial feeder (`radial`)."""
