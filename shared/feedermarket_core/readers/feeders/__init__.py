"""Feeder files: each format is read into one network, which is then reduced to a radial, balanced feeder."""
