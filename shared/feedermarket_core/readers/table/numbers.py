"""Turn cells into numbers, with either decimal mark."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.table.rows import DoubtError

MISSING: tuple[str, ...] = ("", "-", "--", "---", "?", "na", "n/a", "n/e", "#n/a", "nan", "null", "none", "<na>", "\\n")
MISSING += ("unknown", "unavailable")
NUMBER = r"^[+\-−]?[.,]?\d[\d.,'’ \x{a0}\x{202f}]*([eE][+-]?\d+)?$"  # with any marks, as a pattern for Arrow
_MARKS = {"point": (r"\.", ","), "comma": (",", r"\.")}  # the decimal mark and the other one, as patterns
_SPACES = "[ '’\u00a0\u202f]"


def _pattern(decimal: str) -> str:
    mark, other = _MARKS[decimal]
    grouped = rf"[1-9]\d{{0,2}}((?:{other}|{_SPACES})\d{{3}})+({mark}\d*)?"
    return rf"^[+\-−]?({grouped}|(\d+({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?)$"


def _fits(cells: pa.Array, decimal: str) -> pa.Array:
    return pc.match_substring_regex(cells, _pattern(decimal))


def find_decimal(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark, from the first column with unambiguous numbers such as 0,5 or 1.25. None if none has."""
    for column in columns:
        cells = pc.unique(column)
        point, comma = _fits(cells, "point"), _fits(cells, "comma")
        points, commas = pc.and_not(point, comma).true_count, pc.and_not(comma, point).true_count
        if points or commas:
            return "comma" if commas > points else "point"
    return None


def plain_numbers(cells: pa.Array) -> Floats | None:
    """Parse cells that are all blank or plain floats, which is fast. None if any is not."""
    blank = pc.equal(pc.binary_length(cells), 0)
    try:
        numbers = pc.cast(pc.if_else(blank, None, cells) if blank.true_count else cells, pa.float64())
    except pa.ArrowInvalid:
        return None
    values = numbers.to_numpy(zero_copy_only=False, writable=True)
    return None if np.isinf(values).any() else values


def parse_numbers(cells: pa.Array, decimal: str, sure: bool, place: Callable[[int], str], cure: str) -> Floats:
    """Parse numbers with the given decimal mark and any thousands separators. Blanks, `NA` and the like are NaN.

    Unless the caller is `sure` of the mark, a number like 1,234 is refused as ambiguous.
    """
    coded = pc.dictionary_encode(cells)
    words, index = coded.dictionary, coded.indices.to_numpy()
    missing = pc.is_in(pc.utf8_lower(words), pa.array(MISSING))
    other = _MARKS[decimal][1]

    def first(flags: pa.Array) -> str:
        at = int(np.argmax(flags.to_numpy(zero_copy_only=False)[index]))
        return f"{place(at)}: {cells[at].as_py()[:60]!r}"

    def refuse(flags: pa.Array, fault: str) -> None:
        if flags.true_count:
            raise InputError(f"{first(flags)} {fault}")

    wrong = pc.invert(pc.or_(missing, _fits(words, decimal)))
    refuse(pc.and_(wrong, _fits(words, "comma" if decimal == "point" else "point")), _mixed(decimal))
    refuse(wrong, "is not a number. Correct it, or leave the cell empty.")
    if not sure:
        doubtful = pc.match_substring_regex(words, rf"^[+\-−]?\d+{other}\d{{3}}$")
        if doubtful.true_count:
            raise DoubtError(f"{first(doubtful)} may have decimals or a thousands separator. {cure}", setting="decimal")
    digits = pc.replace_substring_regex(words, f"{other}|{_SPACES}", "")
    digits = pc.replace_substring(pc.replace_substring(digits, ",", "."), "−", "-")
    numbers = pc.cast(pc.if_else(missing, "nan", digits), pa.float64())
    refuse(pc.is_inf(numbers), "is too large.")
    return numbers.to_numpy()[index]


def _mixed(decimal: str) -> str:
    return f"does not fit the decimal {decimal} that this file is read with. Use one decimal mark throughout."
