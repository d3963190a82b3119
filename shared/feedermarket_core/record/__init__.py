"""A run on disk. The message log is the truth, and the tables and the summary are derived from it."""
