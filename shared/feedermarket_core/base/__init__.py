"""What every other layer uses: errors, array types, size limits, validation, and reading and writing files."""
