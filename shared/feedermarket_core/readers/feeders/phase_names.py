"""Read the phases of loads from a table's column, as people write them."""

import re

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.sequence import DELTA, WYE
from feedermarket_core.readers.table import InputTable, name_key

_ALPHABETS = ("abc", "123", "rst", "uvw", "ryb", "rwb")  # the letters of the phases a, b and c
_COLOURS = re.compile("red|yellow|white|blue")
_THREE_PHASES = dict.fromkeys(("", "all", "three", "threephase", "3phase", "3ph", "3p", "wye"), WYE) | {"delta": DELTA}


def load_phases(table: InputTable, column: int, rows: list[int]) -> list[tuple[str, ...]]:
    """The ports of the loads on these rows. Two phases are a load between them, unless a neutral follows."""
    cells = table.texts(column)
    words = [_letters(cell) for cell in cells]
    used = [set(word.removesuffix("n")) for word in words if word not in _THREE_PHASES]
    alphabet = max(_ALPHABETS, key=lambda letters: sum(found <= set(letters) for found in used))
    counts_phases = name_key(table.names[column]).endswith("phases")
    found = []
    for row in rows:
        word = words[row]
        letters = word.removesuffix("n")
        is_number = re.fullmatch(r"[123]([.,]0)?", cells[row]) is not None
        if word in _THREE_PHASES or (is_number and counts_phases and word == "3"):
            found.append(_THREE_PHASES.get(word, WYE))
            continue
        place = f"{table.place(row, column)}: {cells[row][:60]!r}"
        if is_number and (counts_phases or (word == "3" and "2" not in words)):
            raise InputError(f"{place} may be a phase or a number of phases. Write a, b, c or abc.")
        if not letters or len(set(letters)) < len(letters) or not set(letters) <= set(alphabet):
            raise InputError(f"{place} is not a phase. Write a, b or c, two of them for a load between phases, or abc.")
        phases = tuple(sorted(PHASES[alphabet.index(letter)] for letter in letters))
        if len(phases) == 2 and letters == word:
            phases = tuple(port for port in DELTA if set(port) == set(phases))
        found.append(phases)
    return found


def _letters(cell: str) -> str:
    """A cell with one character for each conductor: `L1-N` is `1n`, and `Phase red` is `r`."""
    word = re.sub(r"[\W_]+", "", re.sub(r"^([123])[.,]0$", r"\1", cell.casefold()))
    return re.sub(r"^phase|l(?=\d)", "", _COLOURS.sub(lambda colour: colour[0][0], word))
