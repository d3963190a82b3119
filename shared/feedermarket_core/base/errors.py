"""The errors that reach users. Each names the place and the cause, and is shown without a traceback."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_MOST_PROBLEMS_SHOWN = 40
_LONG_LINE = re.compile(r"(?m)^(.{900}).{100,}(.{500})$")


class FeedermarketError(Exception):
    """The root of every error that feedermarket raises on purpose."""


class InputError(FeedermarketError):
    """Bad input, found before any work starts. `problems` lists all that were found.

    A problem may quote a name or a value of any length, so a very long line loses its middle. Its ends hold the place
    and the cause.
    """

    def __init__(self, *problems: str) -> None:
        self.problems = tuple(_LONG_LINE.sub(r"\1 [...] \2", problem) for problem in problems)
        super().__init__(*self.problems)

    def __str__(self) -> str:
        lines = list(self.problems[:_MOST_PROBLEMS_SHOWN])
        if hidden := len(self.problems) - len(lines):
            lines.append(f"... and {hidden:,} more")
        return "\n".join(lines)


class RunError(FeedermarketError):
    """The input was valid, but the run or the clearing could not finish."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A spelling suggestion to append to an error message, or nothing when no choice is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold()[:200], by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def missing_extra(what: str, extra: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(f'{what} needs an optional package. Install it with: pip install "feedermarket[{extra}]"')
