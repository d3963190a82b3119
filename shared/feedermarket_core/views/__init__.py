"""What users see of a run. A view is a list of `blocks`, which the dashboard and the report each draw in their way."""
