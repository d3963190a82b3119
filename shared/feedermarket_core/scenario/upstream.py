"""Builds the upstream grid from the settings: its tariff in every step, and its limits."""

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.model.upstream import CaseUpstream
from feedermarket_core.scenario.settings import Scenario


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


def build_upstream(scenario: Scenario, timeline: Timeline, fleet: Fleet) -> tuple[CaseUpstream | None, list[str]]:
    """The upstream grid, or None for an island, and notes on its tariff. A limit that is unset is out of reach."""
    settings = scenario.upstream
    if not settings.connected:
        return None, []
    tariff, notes = _tariff(scenario, timeline)
    widest_kw = np.maximum(fleet.p_max_kw, -fleet.p_min_kw)
    ample_kw, ample_kvar = (min(2 * float(each.sum()), limits.MAGNITUDE) for each in (widest_kw, fleet.q_max_kvar))
    upstream = CaseUpstream(
        import_c_per_kwh=tariff[0].tolist(),
        export_c_per_kwh=tariff[1].tolist(),
        import_max_kw=ample_kw if settings.import_max_kw is None else settings.import_max_kw,
        export_max_kw=ample_kw if settings.export_max_kw is None else settings.export_max_kw,
        q_max_kvar=ample_kvar if settings.q_max_kvar is None else settings.q_max_kvar,
    )
    return upstream, notes


def _tariff(scenario: Scenario, timeline: Timeline) -> tuple[Floats, list[str]]:
    """The import and export prices, [2, T], and notes on how a tariff file was read."""
    if scenario.tariff.file is None:
        bands = scenario.upstream.import_c_per_kwh, scenario.upstream.export_c_per_kwh
        return np.array([timeline.mean_of_bands(prices) for prices in bands]), []
    from feedermarket_core.readers.tariff import read_tariff  # slow to import

    series = read_tariff(scenario.tariff, timeline.timezone)
    return series.by_step(timeline.start, timeline.steps, timeline.step_minutes, timeline.timezone)
