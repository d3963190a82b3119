"""The settings that describe a file of time series, which `[meters]` and `[tariff]` share."""

import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import Checked, Name, validate
from feedermarket_core.base.zones import Zone, as_moment

UNANSWERED = "?"  # stands for each open value in the settings that a refusal offers
Stamp = Literal["start", "end", "within"]
Unit = Literal["kWh", "Wh", "MWh", "kW", "W", "MW"]
Role = Literal["load", "solar", "import", "export", "net"]


class ColumnSettings(Checked):
    """What the user says about one column or channel."""

    role: str
    unit: str | None = None
    meter: Name | None = None
    cumulative: bool | None = None


def as_column(model: type[ColumnSettings]) -> BeforeValidator:
    """Checks an entry of `columns`, which is a role alone or a table, so that a mistake gets one plain message."""

    def check(value: Any) -> Any:
        if isinstance(value, model):
            return value
        try:
            column = validate(model, value if isinstance(value, dict) else {"role": value})
        except InputError as error:
            raise ValueError(str(error) if isinstance(value, dict) else str(error).removeprefix("role: ")) from None
        if column.meter == UNANSWERED:
            raise ValueError("meter: give a name in place of the question mark.")
        return value

    return BeforeValidator(check)


def _as_texts(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    if not values or not all(isinstance(each, str | int | float) for each in values):
        raise ValueError('should be a cell\'s text, such as "Electricity", or a list of such texts.')
    return [str(each) for each in values] if values is value else str(value)


def _spells_a_time(spelling: str) -> str:
    codes = set(re.findall("%(.?)", spelling))
    if unknown := codes - set("YymdbBjaAHIpMSfzZ%"):
        raise ValueError(f'%{min(unknown)} is not a code of a date or time. Write it like "%d/%m/%Y %H:%M".')
    if not codes:
        raise ValueError(f'{spelling!r} has no codes. Write it like "%d/%m/%Y %H:%M".')
    if codes & set("mdbBj") and not codes & set("Yy"):
        raise ValueError("has no year. For dates without one, set start and interval_minutes instead.")
    return spelling


class SeriesSettings(Checked):
    """A file of time series. Each setting is needed only where the file itself does not say."""

    file: Path | None = None

    sheet: str | None = None
    """Name of the sheet of a workbook, or of the file in a zip, where there are several."""

    header_row: int | None = Field(default=None, strict=True, ge=0)
    """The line of the file that names the columns, counted from 1, or 0 if none does. Unset, it is looked for."""

    columns: Mapping[str, str | ColumnSettings] = Field(default_factory=dict)

    where: dict[str, Annotated[str | list[str], BeforeValidator(_as_texts)]] = Field(default_factory=dict)
    """Which rows count, by the text in a column, such as { Type = "Electricity" }. A list allows any of its texts."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, "point" or "comma"; the other then groups thousands. Unset, the numbers must show it."""

    day_first: bool | None = None
    """Whether 01/07/2012 is 1 July (true) or January 7 (false). Unset, the dates must show it."""

    time_format: Annotated[str, AfterValidator(_spells_a_time)] | None = None
    """How times are spelled, in the codes of strptime, such as "%Y%m%d:%H%M". Several columns of the role "time" are
    joined with a space first. Unset, the usual spellings are read."""

    timezone: Zone | None = None
    """Clock of times without an offset, such as "Australia/Perth" or "UTC+10". Unset, the file's or the run's."""

    stamp: Stamp | None = None
    """Whether a time marks the "start" or the "end" of its interval, or lies "within" it, as 00:10 does in the hour
    from 00:00. Unset, as the file says."""

    midnight_ends_date: bool | None = None
    """Whether an interval that ends at 0:00 is the last of the date beside it (true, as in Ausgrid's files) or of the
    date before (false). Unset, as the order of the file shows."""

    start: Annotated[datetime | None, BeforeValidator(as_moment)] = None
    """For a file without dates: when its first interval starts, such as 2024-01-01T00:00:00. The rows follow one
    another from there. A run's own start is time.start."""

    interval_minutes: int | None = Field(default=None, strict=True, gt=0, le=1440)
    """Length of an interval (minutes), for a file without times. Rows at uneven times, or closer together than this,
    are averaged over intervals of this length. Unset, as the times show."""

    cumulative: bool | None = None
    """Whether the values are running totals, as on a meter's dial, so that their differences count. Unset, values that
    only rise are asked about."""
