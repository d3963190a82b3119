"""Readers of meter data. Start at `read.read_meters`; nothing is imported here, so that settings load fast."""
