"""Builds the upstream grid from the settings: its tariff in every step, and its limits."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.model.upstream import CaseUpstream
from feedermarket_core.scenario.settings import Scenario

_BELOW_IMPORT = 0.9  # so that a battery serves its home even at the lowest import price
_LEAST_WORTH_C_PER_KWH = 1.0


class Tariff(NamedTuple):
    """The upstream grid's prices in each step. An island has those of the settings, though it cannot trade at them."""

    import_c_per_kwh: Floats  # [T]
    export_c_per_kwh: Floats  # [T]
    notes: list[str]  # on how a tariff file was read


def check_bands(scenario: Scenario) -> None:
    """Raises InputError if the export price is above the import price at any time of day."""
    settings = scenario.upstream
    if not settings.connected:
        return
    for start in sorted({*settings.import_c_per_kwh, *settings.export_c_per_kwh}):
        import_price, export_price = (
            bands[max((at for at in bands if at <= start), default=max(bands))]
            for bands in (settings.import_c_per_kwh, settings.export_c_per_kwh)
        )
        if export_price > import_price:
            raise InputError(
                f"upstream.export_c_per_kwh: from {start} it is {export_price:g}, above the import price of "
                f"{import_price:g}. The feeder could then buy and sell at once for a profit."
            )


def build_tariff(scenario: Scenario, timeline: Timeline) -> Tariff:
    if scenario.tariff.file is None:
        bands = scenario.upstream.import_c_per_kwh, scenario.upstream.export_c_per_kwh
        return Tariff(timeline.mean_of_bands(bands[0]), timeline.mean_of_bands(bands[1]), [])
    from feedermarket_core.readers.tariff import read_tariff  # slow to import

    series = read_tariff(scenario.tariff, timeline.timezone)
    prices, notes = series.by_step(timeline.start, timeline.steps, timeline.step_minutes, timeline.timezone)
    return Tariff(prices[0], prices[1], notes)


def worth_of_stored_energy(scenario: Scenario, tariff: Tariff) -> float:
    """What a kWh that storage can deliver after a window's end is worth, in c/kWh.

    It is a little below a low import price, so that none is bought for its own sake, but not below the usual export
    price, so that none is dumped. Of time-of-use bands, the low price is the lowest that is above the export price.
    Of a price file, which may dip to zero or below, it is the lower quartile.
    """
    settings = scenario.upstream
    if scenario.tariff.file:
        least = max(float(np.median(tariff.export_c_per_kwh)), _LEAST_WORTH_C_PER_KWH)
        low = float(np.quantile(tariff.import_c_per_kwh, 0.25))
    else:
        day = Timeline(datetime(2000, 1, 1, tzinfo=UTC), "UTC", 30, 48)
        least = max(float(np.median(day.mean_of_bands(settings.export_c_per_kwh))), _LEAST_WORTH_C_PER_KWH)
        low = min((price for price in settings.import_c_per_kwh.values() if price > least), default=least)
    return max(_BELOW_IMPORT * low, least)


def build_upstream(scenario: Scenario, tariff: Tariff, fleet: Fleet) -> CaseUpstream | None:
    """The upstream grid, or None for an island. A limit that is unset is out of reach."""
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
