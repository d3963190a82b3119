"""Parse and validate the names of time zones."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator

from feedermarket_core.base.errors import did_you_mean


def zone_named(name: str) -> tzinfo:
    """A zone of the IANA database, or a fixed offset such as `UTC+10` or `+09:30`. Raises ValueError."""
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones()) or " Write it like 'Australia/Sydney' or 'UTC+10'."
        raise ValueError(f"{name!r} is not a time zone.{hint}") from None


def _is_a_zone(name: str) -> str:
    zone_named(name)
    return name


Zone = Annotated[str, AfterValidator(_is_a_zone)]
