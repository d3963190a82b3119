"""Builds the upstream grid from the settings: its tariff in every step, and its limits."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.charges import NetworkCharges
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.model.upstream import CaseUpstream
from feedermarket_core.scenario.charges import build_charges, charge_warnings, check_charges
from feedermarket_core.scenario.settings import Scenario

_BELOW_IMPORT = 0.9  # so that a battery serves its home even at the lowest import price
_LEAST_WORTH_C_PER_KWH = 1.0


class Tariff(NamedTuple):
    """The upstream grid's prices in each step. An island has those of the settings, though it cannot trade at them."""

    import_c_per_kwh: Floats  # [T]
    export_c_per_kwh: Floats  # [T]
    notes: list[str]  # on how a tariff file was read
    charges: NetworkCharges | None  # on top of those prices
    warnings: list[str]  # on the file and the charges

    def with_full_rates(self) -> tuple[Floats, Floats]:
        """What a home outside any market pays for imports and earns for exports, [T] each."""
        if self.charges is None:
            return self.import_c_per_kwh, self.export_c_per_kwh
        full = self.charges.full(0, len(self.import_c_per_kwh))
        return self.import_c_per_kwh + full.import_c_per_kwh, self.export_c_per_kwh - full.export_c_per_kwh


def check_bands(scenario: Scenario) -> None:
    """Raises InputError if the export price is above the import price at any time of day."""
    settings = scenario.upstream
    if not settings.connected:
        return
    for start in sorted({*settings.import_c_per_kwh, *settings.export_c_per_kwh}):
        import_price, export_price = _at(settings.import_c_per_kwh, start), _at(settings.export_c_per_kwh, start)
        if export_price > import_price:
            raise InputError(
                f"upstream.export_c_per_kwh: from {start} it is {export_price:g}, above the import price of "
                f"{import_price:g}. The feeder could then buy and sell at once for a profit."
            )


def _at(bands: dict[str, float], time: str) -> float:
    """The price of the band that holds at a time of day. The last band runs on past midnight."""
    return bands[max((start for start in bands if start <= time), default=max(bands))]


def _with_rates(prices: dict[str, float], rates: dict[str, float], sign: int) -> dict[str, float]:
    """The bands of `prices` + `sign` × `rates`."""
    return {start: _at(prices, start) + sign * _at(rates, start) for start in sorted({*prices, *rates})}


def build_tariff(scenario: Scenario, timeline: Timeline, first_release: bool) -> Tariff:
    """The tariff with its network charges. Raises InputError if together they make the problem non-convex."""
    prices, notes, warnings = _prices(scenario, timeline, first_release)
    if (charges := build_charges(scenario, timeline)) is not None:
        check_charges(scenario, timeline, charges, prices)
        warnings += charge_warnings(scenario, timeline, charges, prices[0])
    return Tariff(prices[0], prices[1], notes, charges, warnings)


def _prices(scenario: Scenario, timeline: Timeline, first_release: bool) -> tuple[Floats, list[str], list[str]]:
    """The import and export price of each step, [2, T], and the notes and warnings on how a file was read."""
    if scenario.tariff.file is None:
        bands = scenario.upstream.import_c_per_kwh, scenario.upstream.export_c_per_kwh
        return np.array([timeline.mean_of_bands(each) for each in bands]), [], []
    from feedermarket_core.readers.tariff import read_tariff  # slow to import

    series = read_tariff(scenario.tariff, timeline.timezone, first_release)
    prices, notes = series.levels.means_by_step(timeline)
    return prices, [*(f"Prices: {note}" for note in series.notes.all()), *notes], list(series.notes.warnings.values())


def worth_of_stored_energy(scenario: Scenario, tariff: Tariff) -> float:
    """What a kWh that storage can deliver after a window's end is worth, in c/kWh.

    It is a little below a low import price, so that none is bought for its own sake, but not below the usual export
    price, so that none is dumped. Of time-of-use bands, the low price is the lowest that is above the export price.
    Of a price file, which may dip to zero or below, it is the lower quartile. The prices include the full network
    charges under every design, so that homes value stored energy alike in a market and outside it.
    """
    if scenario.tariff.file:
        buying, selling = tariff.with_full_rates()
        least = max(float(np.median(selling)), _LEAST_WORTH_C_PER_KWH)
        low = float(np.quantile(buying, 0.25))
    else:
        settings, rates = scenario.upstream, scenario.network_charges
        import_bands = _with_rates(settings.import_c_per_kwh, rates.import_c_per_kwh, 1)
        export_bands = _with_rates(settings.export_c_per_kwh, rates.export_c_per_kwh, -1)
        day = Timeline(datetime(2000, 1, 1, tzinfo=UTC), "UTC", 30, 48)
        least = max(float(np.median(day.mean_of_bands(export_bands))), _LEAST_WORTH_C_PER_KWH)
        low = min((price for price in import_bands.values() if price > least), default=least)
    return max(_BELOW_IMPORT * low, least)


def build_upstream(scenario: Scenario, tariff: Tariff, fleet: Fleet) -> CaseUpstream | None:
    """The upstream grid, or None for an island. A limit that is unset gets a value that no flow can reach."""
    settings = scenario.upstream
    if not settings.connected:
        return None
    widest_kw = np.maximum(fleet.p_max_kw, -fleet.p_min_kw)
    ample_kw, ample_kvar = (min(2 * float(each.sum()), limits.MAGNITUDE) for each in (widest_kw, fleet.q_max_kvar))
    return CaseUpstream(
        import_c_per_kwh=tariff.import_c_per_kwh.tolist(),
        export_c_per_kwh=tariff.export_c_per_kwh.tolist(),
        import_max_kw=ample_kw if settings.import_max_kw is None else settings.import_max_kw,
        export_max_kw=ample_kw if settings.export_max_kw is None else settings.export_max_kw,
        q_max_kvar=ample_kvar if settings.q_max_kvar is None else settings.q_max_kvar,
    )
