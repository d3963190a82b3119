"""Parse and validate the time zones and the dates that settings name."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator

from feedermarket_core.base import limits
from feedermarket_core.base.errors import did_you_mean

DAY = 86_400  # seconds


def zone_named(name: str) -> tzinfo:
    """A zone of the IANA database, or a fixed offset such as `UTC+10` or `+09:30`. Raises ValueError."""
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    if len(name) <= limits.NAME_CHARACTERS:  # zoneinfo imports each part of a name as a package, by recursion
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    hint = did_you_mean(name, _zone_names()) or " Write it like 'Australia/Sydney' or 'UTC+10'."
    raise ValueError(f"{name!r} is not a time zone.{hint}")


_zone_names = cache(available_timezones)  # which opens every zone's file


def _is_a_zone(name: str) -> str:
    zone_named(name)
    return name


def as_moment(value: Any) -> Any:
    """Parses a date, or a date and time, which must be a whole minute in the years 1900 to 2200."""
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    elif value is not None and not isinstance(value, datetime):
        try:
            value = datetime.fromisoformat(value)
        except (ValueError, TypeError):
            raise ValueError(f"{value!r} is not a date. Write it year first, as 2012-07-02T00:00:00.") from None
    if value is not None and not (1900 <= value.year <= 2200 and value.second == value.microsecond == 0):
        raise ValueError(f"{value.isoformat()} should be a whole minute in the years 1900 to 2200.")
    return value


Zone = Annotated[str, AfterValidator(_is_a_zone)]
