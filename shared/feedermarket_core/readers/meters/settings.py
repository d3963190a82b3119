"""The `[meters]` table of a scenario."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from feedermarket_core.readers.series.settings import ColumnSettings, SeriesSettings, Unit, as_column

Use = Literal[
    "load", "solar", "import", "export", "net", "readings", "time", "date", "meter", "channel", "unit", "ignore"
]
GapRule = Literal["skip", "zero", "interpolate", "previous_day"]


class MeterColumn(ColumnSettings):
    role: Use
    unit: Unit | None = None


class MeterSettings(SeriesSettings):
    """Measured load and solar. Beyond `file`, a setting is needed only where the file itself does not say."""

    file: Path | None = None
    """Meter data: Ausgrid's layouts, NEM12, or a table in CSV, Excel or Parquet. Unset, profiles are synthetic."""

    columns: dict[str, Annotated[Use | MeterColumn, as_column(MeterColumn)]] = Field(default_factory=dict)
    """What a column or channel holds, by its name or as "#3" by its position, such as { P1 = "load", Temp = "ignore" }:
    load, solar, import, export, net, readings (whose role each row's channel gives), time, date, meter, channel, unit
    or ignore. A * in a name stands for any text. { role = "import", meter = "home" } adds the column to that meter,
    and may also give its own unit and cumulative."""

    unit: Unit | None = None
    """Unit of the readings: energy per interval (kWh, Wh, MWh) or mean power (kW, W, MW). Unset, as the file says."""

    sign: Literal["import", "export"] | None = None
    """Which flow is positive in the file: "import" (drawn from the grid) or "export". Unset, as the file says."""

    scale: float = Field(default=1.0, strict=True, gt=0)
    """Factor on every reading (no unit)."""

    gaps: GapRule = "skip"
    """Missing readings: "skip" leaves a meter out of a run that meets its gap; "zero", "interpolate" (a straight
    line) and "previous_day" (the reading 24 hours earlier) fill it."""

    duplicates: Literal["refuse", "first", "last", "sum"] = "refuse"
    """Differing readings of one interval: "refuse" the file, keep the "first" or "last" in it, or "sum" them.
    Equal readings count once, except under "sum"."""
