"""One window of the market: envelopes (3), clearing (6), responses (4), certificate and settlement."""
