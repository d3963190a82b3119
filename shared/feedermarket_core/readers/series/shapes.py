"""Classify a cell by its look (its "shape") as a number, a date, a time or text, before its column is understood."""

import re
from functools import lru_cache

from feedermarket_core.readers.table.numbers import MISSING

ROWS_SEARCHED, COLUMNS_SEARCHED = 300, 40  # the top left corner of a sheet, whose cells show its layout
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_SHAPES = {
    "number": r"[+\-−]?[.,]?\d[\d'’]*([.,]\d{3})*([.,]\d*)?(e[+-]?\d+)?",
    "date": rf"([a-z]+\.?,? +)?(\d{{1,4}}([-/.]\d\d?[-/.]|(st|nd|rd|th)?[-/. ]+{_MONTH}[-/., ]+)\d\d"
    rf"|{_MONTH}[-/. ]+\d\d?(st|nd|rd|th)?[-/., ]+\d\d|\d{{8}}[t :_-]\d{{4}}).*",
    "clock": r"\d\d?(:\d\d| ?[ap]m\b).*",
}
GUARDED = r'^="?([^"=(]*)"?$'  # text that a spreadsheet is not to convert, as ="00:15"


@lru_cache(maxsize=4096)
def shape_of(cell: str) -> str:
    """Whether a cell looks like a "number", a "date" or a "clock" time, or is "text" or "blank"."""
    cell = re.sub(GUARDED, r"\1", cell[:60].lower())
    if cell in MISSING:
        return "blank"
    return next((shape for shape, pattern in _SHAPES.items() if re.fullmatch(pattern, cell, re.DOTALL)), "text")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    return shape_of(cell) in _SHAPES
