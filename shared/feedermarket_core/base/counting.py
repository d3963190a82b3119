"""Counts in words."""


def counted(number: int, noun: str) -> str:
    """A number with its noun, as "1 step" or "48 steps"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
