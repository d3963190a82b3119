"""Read the phases of loads from a column of a table of lines."""

import re

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.sequence import DELTA, WYE
from feedermarket_core.readers.phase_names import PHASE_ADVICE, phases_in
from feedermarket_core.readers.table import InputTable, name_key

_ALPHABETS = (PHASES, "rst", "uvw", "ryb", "rwb")  # the letters of the phases a, b and c
_COLOURS = re.compile("red|yellow|white|blue")
_THREE_PHASES = dict.fromkeys(("", "all", "three", "threephase", "3phase", "3ph", "3p", "wye"), WYE) | {"delta": DELTA}


def load_phases(table: InputTable, column: int, rows: list[int]) -> list[tuple[str, ...]]:
    """The ports of the loads on these rows.

    Two phases, as `ab`, mean a load between them, and `abn` means two ports.
    """
    cells = table.texts(column)
    named = _in_letters_abc({cell for cell in cells if name_key(cell) not in _THREE_PHASES})
    numbers = {cell: cell[0] for cell in named if re.fullmatch(r"[123]([.,]0)?", cell)}
    counts_phases = name_key(table.names[column]).endswith("phases")
    found = []
    for row in rows:
        cell = cells[row]
        number, phases = numbers.get(cell), named.get(cell)
        if phases is None or (counts_phases and number == "3"):
            found.append(_THREE_PHASES.get(name_key(cell), WYE))
        elif (number and counts_phases) or (number == "3" and "2" not in numbers.values()):
            fault = "may be a phase or a number of phases. Write a, b, c or abc."
            raise InputError(f"{table.place(row, column)}: {cell!r} {fault}")
        elif not phases:
            raise InputError(f"{table.place(row, column)}: {cell[:60]!r} is not a phase. {PHASE_ADVICE}")
        elif len(phases) == 2 and not name_key(cell).endswith("n"):
            found.append(tuple(port for port in DELTA if set(port) == set(phases)))
        else:
            found.append(tuple(phases))
    return found


def _in_letters_abc(cells: set[str]) -> dict[str, str]:
    """Each cell's phases as a, b and c, read in the naming scheme that fits most cells.

    The scheme matters: in a column that also has R and Y, a B means blue, which is phase c.
    """
    initials = {cell: _COLOURS.sub(lambda colour: colour[0][0], cell.casefold().replace(",", ".")) for cell in cells}
    readings = []
    for alphabet in _ALPHABETS:
        letters = str.maketrans(dict.fromkeys(PHASES, "?") | dict(zip(alphabet, PHASES, strict=True)))
        words = {cell: re.sub("^phases?", "", word) for cell, word in initials.items()}
        readings.append({cell: phases_in(word.translate(letters)) for cell, word in words.items()})
    return max(readings, key=lambda reading: sum(map(bool, reading.values())))
