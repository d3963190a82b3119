"""The `[tariff]` table of a scenario."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from feedermarket_core.base.validation import Size
from feedermarket_core.readers.series.settings import ColumnSettings, SeriesSettings, as_column

PriceUnit = Literal["c/kWh", "$/kWh", "$/MWh"]
PriceUse = Literal["price", "import", "export", "time", "date", "channel", "unit", "ignore"]


class PriceColumn(ColumnSettings):
    role: PriceUse
    unit: PriceUnit | None = None
    meter: None = None
    cumulative: None = None


class TariffSettings(SeriesSettings):
    """A price series, in place of the upstream grid's time-of-use bands."""

    file: Path | None = None
    """A table with times, and one price or one each for import and export. AEMO's price files work."""

    columns: dict[str, Annotated[PriceUse | PriceColumn, as_column(PriceColumn)]] = Field(default_factory=dict)
    """What a column or channel holds, by its name or as "#3" by its position, such as { EUR = "price" }: price (of
    both directions), import, export, time, date, channel, unit or ignore. A * in a name stands for any text.
    { role = "price", unit = "$/MWh" } also gives the column its own unit."""

    import_margin_c_per_kwh: Size = 0.0
    """Added to the file's price on imports, such as a retailer's margin (c/kWh)."""

    unit: PriceUnit | None = None
    """ "c/kWh", "$/kWh" or "$/MWh". Unset, as the file says."""
