"""Readers of feeder files. Each gives a ParsedNetwork, which is then reduced to a radial, balanced feeder."""
