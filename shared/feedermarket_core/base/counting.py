"""Counts and lists in words, for messages."""

from collections.abc import Iterable


def counted(number: int, noun: str) -> str:
    """A number with its noun, as "1 step" or "48 steps"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(items: Iterable[str], most: int = 8) -> str:
    """The first `most` distinct items with commas between them, and a count of the rest, as "a, b and 3 more"."""
    distinct = list(dict.fromkeys(items))
    shown = ", ".join(distinct[:most])
    if len(distinct) > most:
        return f"{shown} and {len(distinct) - most:,} more"
    return shown
