"""Read a time series of import and export prices."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.series import intervals, means_by_step, time_column
from feedermarket_core.readers.table import InputTable, TableOptions, name_key, read_table
from feedermarket_core.readers.tariff_settings import TariffSettings

_CENTS_PER_KWH = {"c/kWh": 1.0, "$/kWh": 100.0, "$/MWh": 0.1}
_UNIT_IN_NAME = {
    "c/kWh": r"(\bc|\bct|\bp|cents?|¢) ?(/|per)? ?kwh",
    "$/kWh": r"([$€£]|aud|usd|nzd|eur|gbp|dollars?) ?(/|per)? ?kwh",
    "$/MWh": r"([$€£]|aud|usd|nzd|eur|gbp|dollars?) ?(/|per)? ?mwh|^rrp$",
}
_SIDE_IN_NAME = {"import": "import|buy|purchase", "export": "export|sell|feed ?in", "both": r"price|tariff|^rrp|[km]wh"}
_AEMO_TIME, _AEMO_CLOCK = "settlementdate", "UTC+10"


@dataclass(frozen=True)
class PriceSeries:
    source: str
    edges: Ints  # [n + 1], seconds since 1970
    c_per_kwh: Floats  # [2, n]: import, then export
    notes: tuple[str, ...]

    def by_step(self, start: datetime, steps: int, step_minutes: int, timezone: str) -> tuple[Floats, list[str]]:
        """The mean import and export price of each step, [2, steps], and notes for the user.

        Past the end of the file, its last day repeats.
        """
        timeline = Timeline(start, timezone, step_minutes, steps)
        c_per_kwh, notes = means_by_step(self.source, self.edges, self.c_per_kwh, timeline, "price")
        return c_per_kwh, [*self.notes, *notes]


def read_tariff(settings: TariffSettings, timezone: str) -> PriceSeries:
    if settings.file is None:
        raise InputError("tariff.file: is missing.")
    options = TableOptions(settings.sheet, settings.decimal, settings.day_first, "tariff")
    table = read_table(settings.file, lambda name: bool(_side(name) or _is_time(name)), options)
    prices = _prices(table, settings)
    edges, order, note = _intervals(table, settings, timezone)
    return PriceSeries(table.source, edges, prices[:, order], tuple(filter(None, (table.note, note))))


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name.casefold())


def _side(name: str) -> str | None:
    """Whether a column's name means the "import" price, the "export" price or "both". None if it is no price."""
    return next((side for side, pattern in _SIDE_IN_NAME.items() if re.search(pattern, _words(name))), None)


def _is_time(name: str) -> bool:
    return not _side(name) and bool(name_key(name) == _AEMO_TIME or names.names_time(name) or names.stamp_in(name))


def _prices(table: InputTable, settings: TariffSettings) -> Floats:
    sides = [(side, column) for column, name in enumerate(table.names) if (side := _side(name))]
    if sorted(side for side, _ in sides) not in (["both"], ["export", "import"]):
        raise InputError(
            f"{table.source}: needs one column of prices, such as price_c_per_kwh, or one each for import and export, "
            f"such as import_c_per_kwh and export_c_per_kwh. Its columns are {', '.join(table.names[:20])}."
        )
    found = {side: _column(table, column, settings) for side, column in sides}
    bought, sold = (found[side if side in found else "both"] for side in ("import", "export"))
    if (crossed := sold > bought + settings.import_margin_c_per_kwh).any():
        raise InputError(
            f"{table.place(int(crossed.argmax()))}: the export price is above the import price. The feeder could "
            "then buy and sell at once for a profit."
        )
    return np.array([bought + settings.import_margin_c_per_kwh, sold])


def _column(table: InputTable, column: int, settings: TariffSettings) -> Floats:
    name = table.names[column]
    stated = next((unit for unit, pattern in _UNIT_IN_NAME.items() if re.search(pattern, _words(name))), None)
    if stated and settings.unit not in (None, stated):
        raise InputError(f"{table.source}: {name!r} is in {stated}. Remove tariff.unit.")
    if not (unit := stated or settings.unit):
        raise InputError(f'{table.source}: {name!r} names no unit. Set tariff.unit to "c/kWh", "$/kWh" or "$/MWh".')
    values = _CENTS_PER_KWH[unit] * table.numbers(column)
    if (bad := ~(np.abs(values) <= limits.MAGNITUDE / 2)).any():
        raise InputError(f"{table.place(int(bad.argmax()), column)}: has no price, or an absurd one.")
    return values


def _intervals(table: InputTable, settings: TariffSettings, timezone: str) -> tuple[Ints, Ints, str]:
    """The intervals' edges in seconds since 1970, the row of each interval, and a note on the dates."""
    column = time_column(table, _is_time)
    name = table.names[column]
    times = table.times(column)
    aemo = name_key(name) == _AEMO_TIME
    stated = "end" if aemo else names.stamp_in(name)
    if stated and settings.stamp not in (None, stated):
        raise InputError(f"{table.source}: {name!r} marks each interval's {stated}. Remove tariff.stamp.")
    if not (stamp := stated or settings.stamp):
        raise InputError(
            f"{table.source}: {name!r} may mark the start or the end of each interval. "
            'Set tariff.stamp to "start" or "end".'
        )
    clock = settings.timezone or (_AEMO_CLOCK if aemo else names.zone_in(name)) or timezone
    return *intervals(table, times, stamp, clock, "price"), times.note
