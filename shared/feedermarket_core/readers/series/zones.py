"""Find the time zone of a file's times, and note how it differs from the run's."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.zones import zone_named
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.columns import Column, filled_texts
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.table import InputTable, name_key

MARKET_TIME = "UTC+10"  # of Australia's National Electricity Market, all year
# In a header, CET and its like stand for the region's wall clock, summer time included.
_ZONES = {
    "aest aedt": "Australia/Sydney",
    "acst acdt": "Australia/Adelaide",
    "nzst nzdt": "Pacific/Auckland",
    "gmt bst": "Europe/London",
    "est edt": "America/New_York",
    "cst cdt": "America/Chicago",
    "pst pdt": "America/Los_Angeles",
    "australian eastern standard": "UTC+10",
    "nem time": MARKET_TIME,
    "uk time": "Europe/London",
    "central european": "Europe/Berlin",
    "zulu": "UTC",
    "cet": "Europe/Berlin",
    "cest": "Europe/Berlin",
    "mez": "Europe/Berlin",
    "mesz": "Europe/Berlin",
    "eet": "Europe/Helsinki",
    "eest": "Europe/Helsinki",
    "utc": "UTC",
    "gmt": "UTC",
    "aest": "UTC+10",
    "aedt": "Australia/Sydney",
    "acst": "UTC+09:30",
    "awst": "UTC+8",
    "nzst": "UTC+12",
    "jst": "UTC+9",
    "sgt": "UTC+8",
    "hkt": "UTC+8",
}
# These are another zone in another country, or may or may not follow summer time.
_UNCLEAR = ("est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt", "bst", "ist", "wet", "hst", "nzdt", "acdt")
_REGIONS = {"eastern": "EST", "central": "CST", "mountain": "MST", "pacific": "PST"}
_REGIONS |= {"et": "EST", "ept": "EST", "ct": "CST", "mt": "MST", "pt": "PST"}
_OFFSET = r"(?i)(?:(?:utc|gmt) ?|(?<![\w:]))([+-]) ?(0?\d|1[0-4])(?::?([0-5]\d)|[.,](5|75))?(?![\d:])"
_SAYS_ZONE = (
    r"(?i)(?<![a-z])(tz|time[ _]?zone|utc[ _]offset|time(stamp)?s)(?![a-z])|\btime (is in|in|basis)\b|\bin UTC\b"
)
_SAYS_MORE = r"(?i)\blocal\b|\d{4}-\d\d|\d[./]\d\d?[./]\d"  # such a remark may be about another time
_COLUMN_NAMES = ("tz", "timezone", "utcoffset")


def zone_in(text: str) -> str | None:
    """The time zone that a text names, as in `start (UTC)`, or an abbreviation in capitals that may mean several."""
    text = text[:200].replace("−", "-")
    if name_key(text) == names.MARKET_TIME_NAME:
        return MARKET_TIME
    for name in re.findall(r"Etc/GMT[+-]\d+|[A-Z][A-Za-z]+(?:/[A-Z][a-z][A-Za-z_]+)+", text):
        with suppress(ValueError):
            zone_named(name)
            return name
    for offset in re.finditer(_OFFSET, text):
        if offset[0][0].isalpha() or ":" in offset[0]:
            minutes = offset[3] or {None: "", "5": "30", "75": "45"}[offset[4]]
            return f"UTC{offset[1]}{offset[2]}{':' if minutes else ''}{minutes}"
    words = {*names.words_of(text), *re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())}
    if zone := next((zone for marks, zone in _ZONES.items() if words.issuperset(marks.split())), None):
        return zone
    if re.search(r"[(\[]Z[)\]]", text):
        return "UTC"
    # In `Date est.` it is a word.
    marks = {mark.lower() for mark in re.findall(r"(?<![A-Z])[A-Z]{3,4}(?![A-Za-z])|(?<=[_(\[])[A-Za-z]+", text)}
    unclear = [mark.upper() for mark in _UNCLEAR if mark in marks]
    unclear += [zone for mark, zone in _REGIONS.items() if mark in marks]
    return unclear[0] if unclear else None


def zone_beside_the_times(cells: InputTable, columns: list[Column], remarks: list[list[str]]) -> str | None:
    """The time zone that a column of its own gives, or the text around the table, as in `Time zone: UTC`."""
    if column := zone_column(columns):
        return zone_in(" ".join(filled_texts(cells, column)[:5]))
    lines = (re.split(r"(?i)\bnot\b", " ".join(row)[:200])[0] for row in remarks)
    zones = {zone_in(line) for line in lines if re.search(_SAYS_ZONE, line) and not re.search(_SAYS_MORE, line)}
    zones.discard(None)
    return zones.pop() if len(zones) == 1 else None


def zone_column(columns: list[Column]) -> Column | None:
    """The column that gives each row's time zone or UTC offset."""
    return next((column for column in columns if name_key(column.name) in _COLUMN_NAMES and not column.role), None)


def file_clock(named: str | None, source: str, context: Context) -> ZoneClock:
    """The clock of times without an offset: the user's, else the one `named` in the file, else the run's."""
    if context.settings.timezone:
        return ZoneClock(context.settings.timezone)
    if named is None or (context.first_release and not named.startswith("UTC")):
        return context.run_clock
    if named.lower() not in _UNCLEAR:
        return ZoneClock(named)
    if named not in (datetime(2020, month, 1, tzinfo=context.run_clock.zone).tzname() for month in (1, 7)):
        doubt = f"{source}: its times are in {named}, which is not one clock everywhere and all year."
        context.questions.ask_for("timezone", doubt, f"Set {context.section}.timezone.")
    context.notes.say(f"{named} is taken for the run's wall clock, with any summer time{context.see('timezone')}.")
    return context.run_clock


def tell_clock(clock: ZoneClock, wall: Ints, context: Context) -> None:
    """Note the clock of a file's times, and whether it differs from the run's."""
    is_assumed = clock is context.run_clock
    if context.settings.timezone:
        origin = ""
    elif is_assumed:
        origin = f", the run's own{context.see('timezone')}"
    else:
        origin = context.see("timezone")
    context.notes.say(f"Times are on the clock of {clock.name}{origin}.")
    if is_assumed:
        comment = f"if the file's clock is not the run's, {clock.name}"
        context.questions.offer("timezone", Entry(comment=comment, is_optional=True))
    else:
        ends = np.array([wall.min(), wall.max()])
        instants = clock.instants(ends)[0]
        tell_difference(instants, ends - instants, context)


def tell_difference(instants: Ints, offsets: Ints, context: Context) -> None:
    """Add a note if a file's UTC offsets match neither the run's wall clock nor the run's standard time."""
    for instant, offset in zip(instants, offsets, strict=True):
        moment = context.run_clock.moment(instant)
        summer = (moment.dst() or timedelta()).total_seconds()
        ahead = (moment.utcoffset() or timedelta()).total_seconds() - offset
        if ahead and ahead != summer:
            side = "ahead of" if ahead > 0 else "behind"
            context.notes.say(
                f"The run's clock, {context.run_clock.name}, is {abs(ahead) / 3600:g} h {side} the file's. Tariffs, "
                "cars and the run's first midnight follow the run's. If the homes are elsewhere, set time.timezone."
            )
            return
