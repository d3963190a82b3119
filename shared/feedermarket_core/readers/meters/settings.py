"""The `[meters]` table of a scenario."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from feedermarket_core.base.validation import Checked
from feedermarket_core.base.zones import Zone

Unit = Literal["kWh", "Wh", "MWh", "kW", "W", "MW"]
Role = Literal["load", "solar", "import", "export", "net"]
Use = Literal["time", "date", "meter", "channel", "load", "solar", "import", "export", "net", "ignore"]
GapRule = Literal["skip", "zero", "interpolate", "previous_day"]


class MeterSettings(Checked):
    """Measured load and solar. Beyond `file`, a setting is needed only where the file itself does not say."""

    file: Path | None = None
    """Meter data: Ausgrid's layouts, NEM12, or a table in CSV, Excel or Parquet. Unset, profiles are synthetic."""

    scale: float = Field(default=1.0, strict=True, gt=0)
    """Factor on every reading (no unit)."""

    unit: Unit | None = None
    """Unit of the readings: energy per interval (kWh, Wh, MWh) or mean power (kW, W, MW). Unset, as the file says."""

    stamp: Literal["start", "end"] | None = None
    """Whether a time in the file marks the "start" or the "end" of its interval. Unset, as the file says."""

    midnight_ends_date: bool | None = None
    """Whether an interval that ends at 0:00 is the last of the date beside it (true, as in Ausgrid's files) or of the
    date before (false). Unset, as the order of the file shows."""

    sign: Literal["import", "export"] | None = None
    """Which flow is positive in the file: "import" (drawn from the grid) or "export". Unset, as the file says."""

    timezone: Zone | None = None
    """Clock of times without an offset, such as "Australia/Perth" or "UTC+10". Unset, the format's or the run's."""

    day_first: bool | None = None
    """Whether 01/07/2012 is 1 July (true) or January 7 (false). Unset, the dates must show it."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, "point" or "comma"; the other then groups thousands. Unset, the numbers must show it."""

    sheet: str | None = None
    """Name of the sheet of a workbook, or of the file in a zip, where there are several."""

    columns: dict[str, Use] = Field(default_factory=dict)
    """What a column or channel holds where its name does not say, such as { P1 = "load", Temp = "ignore" }: time,
    date, meter, channel, load, solar, import, export, net or ignore."""

    gaps: GapRule = "skip"
    """Missing readings: "skip" leaves a meter out of a run that meets its gap; "zero", "interpolate" (a straight
    line) and "previous_day" (the reading 24 hours earlier) fill it."""

    duplicates: Literal["refuse", "first", "last", "sum"] = "refuse"
    """Differing readings of one interval: "refuse" the file, keep the "first" or "last" in it, or "sum" them.
    Equal readings count once, except under "sum"."""
