"""A comparison's charts of the grid: each variant's highest and lowest voltage, and the solar that it curtails."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.views.blocks import Chart, Panel, Series, line_look
from feedermarket_core.views.history import History
from feedermarket_core.views.solar import CAUSES
from feedermarket_core.views.voltage_unit import VoltageUnit, voltage_unit


def grid_charts(histories: Mapping[str, History]) -> Iterator[Chart]:
    """The two voltage charts. `histories` has each variant's run by its label, and all have the same time axis."""
    runs = list(histories.values())
    unit = _common_unit(runs)
    lowest_pu, highest_pu = zip(*map(_extremes_pu, runs), strict=True)
    lower_limits_pu, upper_limits_pu = zip(*(run.customers.band_pu for run in runs), strict=True)

    def lines(values: Iterable[Floats]) -> list[Series]:
        return [Series(label, y, *line_look(at)) for at, (label, y) in enumerate(zip(histories, values, strict=True))]

    def voltage_chart(extreme: str, voltages_pu: Sequence[Floats], limits_pu: Sequence[Floats]) -> Chart:
        return Chart(
            f"{extreme}_voltage",
            f"The {extreme} voltage at any customer",
            runs[0].time_axis,
            f"{extreme.capitalize()} voltage ({unit.name})",
            lines(unit.per_pu * v_pu for v_pu in voltages_pu),
            unit.levels(_common_limit(limits_pu)),
            levels_name="limit",
        )

    highest = voltage_chart("highest", highest_pu, upper_limits_pu)
    curtailed = Panel("Solar curtailed (kW)", lines(map(_curtailed_kw, runs)))
    yield replace(highest, title=f"{highest.title}, and the solar that is curtailed", below=curtailed)
    yield voltage_chart("lowest", lowest_pu, lower_limits_pu)


def _common_unit(runs: list[History]) -> VoltageUnit:
    """Volts if they suit every variant alike, and otherwise pu."""
    units = {voltage_unit(run.setup) for run in runs}
    return units.pop() if len(units) == 1 else VoltageUnit()


def _extremes_pu(run: History) -> tuple[Floats, Floats]:
    """[steps] each: the lowest and the highest AC voltage of any customer. NaN in a step with no AC solution."""
    lowest, highest = run.customers.voltages_pu(run.steps, run.column)
    return lowest.min(axis=1), highest.max(axis=1)


def _curtailed_kw(run: History) -> Floats:
    """[steps]: the solar power that is curtailed, for all causes together."""
    curtailed_kwh = sum(run.column("totals", f"{cause}_kwh") for cause in CAUSES)
    return np.asarray(curtailed_kwh) / run.setup.step_hours


def _common_limit(of_runs: Sequence[Floats]) -> list[float]:
    """The one voltage limit that all customers have in all variants, or none if they differ."""
    limits = np.concatenate(of_runs)
    return [float(limits[0])] if np.allclose(limits, limits[0]) else []
