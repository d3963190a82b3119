"""Turn cells into dates and times, in the usual spellings. The order of day and month is never guessed."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.table.rows import DoubtError

_MOST_CHARACTERS = 100  # of a date or a time of day. The patterns backtrack on a long text
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25_569
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_OFFSET_HOURS = {"z": 0, "utc": 0, "gmt": 0, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8}
_OFFSET_HOURS |= {"nzst": 12, "nzdt": 13, "cet": 1, "cest": 2, "eet": 2, "eest": 3}

_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_SPLIT = r"^(?P<date>.*?)(?:(?:,?\s+|t|_)(?P<time>\d{1,2}(?::\d\d|\s*[ap]\.?m).*))?$"
_CLOCK = re.compile(r"(\d{1,2})(?:[:.]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?\s*(.*)")
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(0?\d|1[0-4])(?::?([0-5]\d))?")
_COMPACT = r"^((?:19|20)\d{6})[t :_-]?([0-2]\d)([0-5]\d)([0-5]\d)?(z|[+-][\d:]+)?$"
_DOTTED_TIME = r"^(\S+\d[./-]\d+ +\d{1,2})\.(\d\d)"


@dataclass(frozen=True, eq=False)
class Times:
    """A column of dates, with or without times of day."""

    wall: Ints  # [rows] seconds since 1970 on the clock as written
    offset: Floats  # [rows] seconds ahead of UTC; NaN where the cell does not say
    note: str  # how day and month were told apart, if they had to be


def time_of_day(text: str) -> tuple[int, float] | None:
    """Seconds after midnight (24:00 is allowed) and the UTC offset or NaN. None if `text` is no time of day."""
    match = _CLOCK.fullmatch(text.lower()) if len(text) <= _MOST_CHARACTERS else None
    if not match or not (match[2] or match[4]):
        return None
    hour = int(match[1])
    am_pm = match[4]
    zone = match[5].strip("()")
    if am_pm:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if am_pm == "p" else 0)
    seconds = hour * 3600 + int(match[2] or 0) * 60 + round(float((match[3] or "0").replace(",", ".")))
    if seconds > DAY:
        return None
    if zone in ("", "dst"):
        return seconds, np.nan
    if offset := _OFFSET.fullmatch(zone):
        sign = -1 if offset[1] == "-" else 1
        return seconds, sign * (int(offset[2]) * 3600 + int(offset[3] or 0) * 60)
    return (seconds, _OFFSET_HOURS[zone] * 3600) if zone in _OFFSET_HOURS else None


def _date_seconds(year: str, month: str, day: str) -> int | None:
    """A date's midnight in seconds since 1970, or None if it is not a valid date."""
    if len(year) not in (2, 4):
        return None
    with suppress(ValueError, OverflowError):
        full_year = int(year)
        if len(year) == 2:
            full_year += 2000 if full_year < 70 else 1900
        return (date(full_year, _MONTHS.get(month) or int(month), int(day)).toordinal() - _EPOCH) * DAY
    return None


def _date_candidates(text: str) -> tuple[int | None, int | None, int | None]:
    """A date in seconds since 1970, read three ways: day first, month first and year first.

    A reading that is no valid date is None. All three are equal where the spelling leaves no doubt.
    """
    text = _WEEKDAY.sub("", text)
    value = None
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if re.fullmatch(r"\d{8}", text):
        value = _date_seconds(text[:4], text[4:6], text[6:])
    elif re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):  # a spreadsheet's day number
        value = round((float(text.replace(",", ".")) - _EXCEL_EPOCH_DAYS) * 1440) * 60
    elif len(parts) == 3 and ":" not in text:
        first, second, third = parts
        if len(first) == 4 and first.isdigit():
            value = _date_seconds(first, second, third)
        elif first.isalpha():
            value = _date_seconds(third, first, second)
        elif second.isalpha():
            value = _date_seconds(third, second, first)
        else:
            return (
                _date_seconds(third, second, first),
                _date_seconds(third, first, second),
                _date_seconds(first, second, third),
            )
    return value, value, value


def _standard_spelling(cells: pa.Array) -> pa.Array:
    cells = pc.replace_substring_regex(pc.utf8_lower(cells), "[\u00a0\u202f]", " ")
    cells = pc.replace_substring_regex(cells, _DOTTED_TIME, r"\1:\2")
    return pc.replace_substring(pc.replace_substring_regex(cells, _COMPACT, r"\1 \2:\3:\4 \5"), ": ", " ")


def is_date(text: str) -> bool:
    """Whether a cell looks like a date. Bare day numbers do not count: they could be anything."""
    parts = re.match(_SPLIT, _standard_spelling(pa.array([text[:_MOST_CHARACTERS]]))[0].as_py(), re.DOTALL)
    if not parts or re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return False
    return any(value is not None for value in _date_candidates(parts["date"]))


def parse_times(
    cells: pa.Array, day_first: bool | None, place: Callable[[int], str], cure: str, usually_day_first: bool = False
) -> Times:
    """Parse a column of dates, with times of day and UTC offsets where the cells have them.

    `usually_day_first` is for formats that prescribe that order. It holds unless the month first gives dates that span
    a shorter time.
    """
    coded = pc.dictionary_encode(cells)
    index = coded.indices.to_numpy()
    if pc.all(pc.match_substring_regex(coded.dictionary, r"^1\d{9}(\d{3}|\d{6}|\d{9}|\.\d+)?$")).as_py():
        wall = pc.cast(pc.utf8_slice_codeunits(coded.dictionary, 0, 10), pa.int64()).to_numpy()
        return Times(wall[index], np.zeros(len(index)), "Times are read as Unix time, in UTC.")

    # Few distinct dates and times of day make up even the longest column, and only those are parsed one by one.
    halves = pc.extract_regex(_standard_spelling(coded.dictionary), "(?s)" + _SPLIT)
    dates, clocks = (pc.dictionary_encode(halves.field(half)) for half in ("date", "time"))
    date_of, clock_of = dates.indices.to_numpy()[index], clocks.indices.to_numpy()[index]

    def first(flags: Flags) -> str:
        row = int(np.argmax(flags))
        return f"{place(row)}: {cells[row].as_py()[:60]!r}"

    readings = [_date_candidates(text[:_MOST_CHARACTERS]) for text in dates.dictionary.to_pylist()]
    candidates = np.array(readings, float).reshape(-1, 3).T
    times = [time_of_day(text.strip()) if text else (0, np.nan) for text in clocks.dictionary.to_pylist()]
    unreadable = np.isnan(candidates[:2]).all(axis=0)[date_of] | np.array([t is None for t in times], bool)[clock_of]
    if unreadable.any():
        raise InputError(f"{first(unreadable)} is not a date or time. Write it like 2012-07-01 13:30.")
    dotted = all("." in text for text in dates.dictionary.to_pylist())  # nobody writes 07.01.2012 for 1 July
    days, note = _choose_order(
        candidates, day_first, usually_day_first or dotted, lambda flags: first(flags[date_of]), cure
    )
    seconds, offset = np.array(times, float).reshape(-1, 2).T
    return Times((days[date_of] + seconds[clock_of]).astype(np.int64), offset[clock_of], note)


def in_format(text: str, spelling: str) -> tuple[int, float] | None:
    """Seconds since 1970 and the UTC offset or NaN, of a time in a `strptime` format. None if it does not fit.

    24:00 is allowed. A format without a date gives 1 January 1900.
    """
    text, closes_day = re.subn(r"(?<![\d:])24(?=:?00(:?00)?$)", "00", text)
    try:
        moment = datetime.strptime(text, spelling)
    except (ValueError, re.error):
        return None
    seconds = moment.hour * 3600 + moment.minute * 60 + round(moment.second + moment.microsecond / 1e6)
    offset = timedelta() if re.search(r"(?:\dZ|UTC|GMT)$", text) else moment.utcoffset()
    days = moment.toordinal() - _EPOCH + closes_day
    return days * DAY + seconds, np.nan if offset is None else offset.total_seconds()


def _choose_order(
    candidates: Floats, day_first: bool | None, usual: bool, first: Callable[[Flags], str], cure: str
) -> tuple[Floats, str]:
    """Decide whether the day or the month comes first. Returns the dates, and a note on the order."""
    by_day, by_month, by_year = candidates
    if np.array_equal(by_day, by_month):
        return by_day, ""
    if day_first is None:
        not_day, not_month = np.isnan(by_day), np.isnan(by_month)
        if not not_day.any() and not not_month.any() and not (usual and np.ptp(by_day) <= np.ptp(by_month)):
            doubt = f"{first(by_day != by_month)} may have the day or the month first. {cure}"
            raise DoubtError(doubt, setting="day_first")
        day_first = bool(not_day.sum() <= not_month.sum())
        # With two-digit years, 23-07-01 to 23-07-05 would otherwise pass for five years.
        if np.ptp(by_year) < np.ptp(by_day if day_first else by_month):
            doubt = f"{first(by_day != by_year)} may have the year first or last. Write years with four digits."
            raise DoubtError(doubt, setting="time_format")
    days, order = (by_day, "day") if day_first else (by_month, "month")
    if np.isnan(days).any():
        raise InputError(
            f"{first(np.isnan(days))} is not a date with the {order} first, as this file is read. Use one order."
        )
    return days, f"Dates are read with the {order} first."
