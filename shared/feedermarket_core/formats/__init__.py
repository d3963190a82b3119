"""The files that the project writes and reads back."""
