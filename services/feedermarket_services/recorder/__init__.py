"""The recorder: it owns the run's folder and its stream."""
