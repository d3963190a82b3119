"""From settings to the inputs of a run."""
