"""The coordinator: it gathers offers, posts prices and settles trades."""
