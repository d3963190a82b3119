"""Views as files: one HTML page, and figures for a paper."""
