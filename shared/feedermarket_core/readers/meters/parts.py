"""The parts of one flow: the phases of a meter, and its tariff registers."""

import re
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.flows import is_near
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.readings import check_magnitude
from feedermarket_core.readers.table import InputTable, name_key

_ROWS_EXAMINED = 2000


class Part(NamedTuple):
    """A column's place within one flow, as its name gives it: `Import L2` is the phase L2 of `Import`."""

    kind: Literal["phase", "register", "uncertain register"]
    mark: str  # such as "l2"
    whole: str  # the name without it


def part_in(name: str) -> Part | None:
    """The phase or tariff register that a name mentions, or None."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])  # as in ImportL1
    if len(re.findall(names.PHASE, name)) > 1:  # as L1+L2+L3
        return None
    if found := re.search(names.PHASE, name):
        return Part("phase", name_key(found[0]), re.sub(names.PHASE, " ", name))
    if found := re.search(names.REGISTER, name):
        return Part(
            "register", name_key(found[0]), re.sub(names.UNCERTAIN_REGISTER, " ", re.sub(names.REGISTER, " ", name))
        )
    if found := re.search(names.UNCERTAIN_REGISTER, name):
        return Part("uncertain register", name_key(found[0]), re.sub(names.UNCERTAIN_REGISTER, " ", name))
    return None


def is_controlled_load(name: str) -> bool:
    """Whether a name is that of a separate circuit, which adds to the general load."""
    return bool(re.search(r"(?i)controlled|(?<![a-z])cl(?![a-z])", name))


def first_values(cells: InputTable, columns: list[int]) -> Floats:
    """The first rows of these columns as numbers, with zeros for blanks. All zeros if any cell is no number."""
    with suppress(InputError):
        values = cells.select(np.arange(min(len(cells), _ROWS_EXAMINED))).matrix(columns)
        check_magnitude(values, str)
        return np.nan_to_num(values)
    return np.zeros((1, len(columns)))


def take_turns(values: Floats) -> bool:
    """Whether these columns seldom record energy at the same time, as with tariff registers.

    Running totals work too.
    """
    moves = np.diff(values, axis=0)
    fewer, more = sorted((np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)))
    are_totals = more > 6 * fewer + 2
    active = np.count_nonzero(moves if are_totals else values, axis=1)
    return bool(np.count_nonzero(active > 1) <= 0.15 * np.count_nonzero(active))


def add_up_to(parts: Floats, whole: Floats) -> bool:
    """Whether the columns `parts`, [rows, parts], add up to the column `whole`."""
    return bool(whole.any() and is_near(parts.sum(axis=1), whole))
