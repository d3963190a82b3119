"""The clock on which a file's times are written, and how it compares with the run's."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.zones import zone_named
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.table import name_key

# In a header, CET and its like stand for the region's wall clock, summer time included.
_ZONES = {
    "aest aedt": "Australia/Sydney",
    "acst acdt": "Australia/Adelaide",
    "nzst nzdt": "Pacific/Auckland",
    "gmt bst": "Europe/London",
    "est edt": "America/New_York",
    "cst cdt": "America/Chicago",
    "pst pdt": "America/Los_Angeles",
    "cet": "Europe/Berlin",
    "cest": "Europe/Berlin",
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
}
# These are another zone in another country, or may or may not follow summer time.
_UNCLEAR = ("est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt", "bst", "ist", "ept", "nzdt", "acdt")
_SAYS_ZONE = r"(?i)time ?zone\W{0,4}(.{1,40})|\btime(?:s|stamps?)?(?: are| is)?(?: given)? in (.{1,40})"


def zone_in(text: str) -> str | None:
    """The time zone that a text names, as in `start (UTC)`, or an abbreviation in capitals that may mean several."""
    if name_key(text) == names.MARKET_TIME_NAME:
        return "UTC+10"
    if offset := re.search(r"(?i)(?:utc|gmt) ?([+-](?:0?\d|1[0-4])(?::?[0-5]\d)?)(?!\d)", text):
        return f"UTC{offset[1]}"
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", text[:200]):
        with suppress(ValueError):
            zone_named(name)
            return name
    words = {*names.words_of(text), *re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())}
    zone = next((zone for marks, zone in _ZONES.items() if words.issuperset(marks.split())), None)
    return zone or next((word.upper() for word in _UNCLEAR if word in words), None)


def zone_in_remarks(remarks: list[str]) -> str | None:
    """The time zone that the text around a table gives its times, as in `Time zone: UTC`."""
    found = (re.search(_SAYS_ZONE, remark) for remark in remarks)
    zones = {zone_in(said[1] or said[2]) for said in found if said} - {None}
    return zones.pop() if len(zones) == 1 else None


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
    return context.run_clock


def tell_clock(clock: ZoneClock, wall: Ints, context: Context) -> None:
    """Note the clock of a file's times, and whether it differs from the run's."""
    is_assumed = clock is context.run_clock
    origin = f", the run's own{context.see('timezone')}" if is_assumed else context.see("timezone")
    context.notes.say(f"Times are on the clock of {clock.name}{'' if context.settings.timezone else origin}.")
    if is_assumed:
        comment = f"if the file's clock is not the run's, {clock.name}"
        context.questions.offer("timezone", Entry(comment=comment, is_optional=True))
    else:
        ends = np.array([wall.min(), wall.max()])
        instants = clock.instants(ends)[0]
        tell_difference(instants, ends - instants, context)


def tell_difference(instants: Ints, offsets: Ints, context: Context) -> None:
    """Note it if these UTC offsets of a file are neither those of the run's wall clock nor of its standard time."""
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
