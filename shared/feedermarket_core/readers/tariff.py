"""Read a time series of import and export prices."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters import names
from feedermarket_core.readers.meters.clock import DAY, ZoneClock
from feedermarket_core.readers.meters.stamps import usual_distance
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
        clock = ZoneClock(timezone)
        first, end = self.edges[[0, -1]]
        minutes = round(start.timestamp()) + 60 * np.arange(steps * step_minutes)
        notes = list(self.notes)
        beyond = minutes >= end
        if not first <= minutes[0] < end or (beyond.any() and end - first < DAY):
            raise InputError(
                f"{self.source} covers {clock.text(first)} to {clock.text(end)}, and the run needs prices from "
                f"{clock.text(minutes[0])} to {clock.text(minutes[-1] + 60)}. Set time.start, or give more prices."
            )
        if beyond.any():
            minutes[beyond] = end - DAY + (minutes[beyond] - end) % DAY
            notes.append(f"The prices end at {clock.text(end)}; their last 24 hours repeat from there.")
        by_minute = self.c_per_kwh[:, np.searchsorted(self.edges, minutes, "right") - 1]
        return by_minute.reshape(2, steps, -1).mean(axis=2), notes


def read_tariff(settings: TariffSettings, timezone: str) -> PriceSeries:
    if settings.file is None:
        raise InputError("tariff.file: is missing.")
    options = TableOptions(settings.sheet, settings.decimal, settings.day_first, "tariff")
    table = read_table(settings.file, lambda name: bool(_side(name) or _is_time(name)), options)
    prices = _prices(table, settings)
    starts, step, note = _starts(table, settings, timezone)
    order = np.argsort(starts, kind="stable")
    if len(odd := np.flatnonzero(np.diff(starts[order]) != step)):
        before, row = order[odd[0] : odd[0] + 2]
        if starts[before] == starts[row]:
            raise InputError(f"{table.place(row)}: has the time of {table.line_word} {table.lines[before]}. Keep one.")
        raise InputError(
            f"{table.place(row)}: comes {(starts[row] - starts[before]) // 60} minutes after the price before it, "
            f"where the others are {step // 60} apart. Fill the gap, or if the clock differs set tariff.timezone."
        )
    edges = np.append(starts[order], starts.max() + step)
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


def _starts(table: InputTable, settings: TariffSettings, timezone: str) -> tuple[Ints, int, str]:
    """Each interval's start in seconds since 1970, the intervals' length in seconds, and a note on the dates."""
    columns = [column for column, name in enumerate(table.names) if _is_time(name)]
    columns = [column for column in columns if names.stamp_in(table.names[column]) == "start"] or columns
    if len(columns) != 1:
        raise InputError(
            f"{table.source}: needs one column with the date and time, such as interval_start. Its columns are "
            f"{', '.join(table.names[:20])}."
        )
    name = table.names[columns[0]]
    times = table.times(columns[0])
    aemo = name_key(name) == _AEMO_TIME
    stated = "end" if aemo else names.stamp_in(name)
    if stated and settings.stamp not in (None, stated):
        raise InputError(f"{table.source}: {name!r} marks each interval's {stated}. Remove tariff.stamp.")
    if not (stamp := stated or settings.stamp):
        raise InputError(
            f"{table.source}: {name!r} may mark the start or the end of each interval. "
            'Set tariff.stamp to "start" or "end".'
        )
    clock = ZoneClock(settings.timezone or (_AEMO_CLOCK if aemo else names.zone_in(name)) or timezone)
    early, late = clock.instants(times.wall)
    repeated = np.ones(len(table), bool)  # whether an earlier interval has the same wall time
    rows = np.arange(len(table))[:: -1 if times.wall[-1] < times.wall[0] else 1]
    repeated[rows[np.unique(times.wall[rows], return_index=True)[1]]] = False
    local = np.where(repeated & (early < late), late, early)
    instants = np.where(np.isnan(times.offset), local, times.wall - np.nan_to_num(times.offset)).astype(np.int64)
    if not (step := usual_distance(instants)) or step % 60 or step > DAY:
        raise InputError(f"{table.source}: its times must be whole minutes apart, and at most a day.")
    starts = instants - step if stamp == "end" else instants
    return starts, step, times.note
