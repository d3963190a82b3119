"""Readers of feeder files. Start at `read.read_feeder`.

Most formats are parsed into a `ParsedNetwork`, which becomes a balanced radial feeder (`reduce`) or a three-phase
circuit (`circuit`). OpenDSS files have their own package.
"""
