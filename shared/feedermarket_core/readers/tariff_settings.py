"""The `[tariff]` table of a scenario."""

from pathlib import Path
from typing import Literal

from feedermarket_core.base.validation import Checked, Size
from feedermarket_core.base.zones import Zone

PriceUnit = Literal["c/kWh", "$/kWh", "$/MWh"]


class TariffSettings(Checked):
    """A price series, in place of the upstream grid's time-of-use bands."""

    file: Path | None = None
    """A table with a column of times, and one of prices or one each for import and export. AEMO's price files work."""

    import_margin_c_per_kwh: Size = 0.0
    """Added to the file's price on imports, such as a retailer's margin (c/kWh)."""

    unit: PriceUnit | None = None
    """ "c/kWh", "$/kWh" or "$/MWh". Unset, as the file says."""

    stamp: Literal["start", "end"] | None = None
    """Whether a time marks the "start" or the "end" of its interval. Unset, as the file says."""

    timezone: Zone | None = None
    """Clock of times without an offset. Unset, the format's or the run's."""

    day_first: bool | None = None
    """Whether 01/07/2012 is 1 July (true) or January 7 (false). Unset, the dates must show it."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark. Unset, the numbers must show it."""

    sheet: str | None = None
    """Name of the sheet, where a workbook has several."""
