"""Simulate a local electricity market on a radial feeder."""
