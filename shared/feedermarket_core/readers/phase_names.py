"""The ways in which users write phases."""

import re

PHASE_ADVICE = "Write a, b or c (or 1, 2 or 3), or several together, as abc."

_LETTERS = str.maketrans("123", "abc")


def phases_in(text: str) -> str:
    """The phases that a text such as `B`, `L2`, `1.2.3` or `a-n` names, as `b` or `abc`. Empty if it names none."""
    text = re.sub(r"^(\d)[.,]0$", r"\1", text.casefold())  # as a table of numbers with blanks is often saved
    match = re.fullmatch(r"(?:phases?)?([abc]+|(?:l?[123])+)n?", re.sub(r"[\s.,;/+_-]", "", text[:100]))
    letters = match[1].replace("l", "").translate(_LETTERS) if match else ""
    return "".join(sorted(letters)) if len(set(letters)) == len(letters) else ""
