"""A comparison's charts of the grid: each variant's highest and lowest voltage, and the solar that it curtails."""

from collections.abc import Iterator, Mapping

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.views.blocks import Chart, Panel, Series, line_look
from feedermarket_core.views.history import History
from feedermarket_core.views.solar import CAUSES
from feedermarket_core.views.voltage_unit import VoltageUnit, voltage_unit


def grid_charts(histories: Mapping[str, History]) -> Iterator[Chart]:
    """`histories` are by the variants' labels, and share one time axis."""
    runs = list(histories.values())
    axis, unit = runs[0].time_axis, _common_unit(runs)
    extremes = [_extremes_pu(run) for run in runs]

    def lines(values: list[Floats]) -> list[Series]:
        return [Series(label, y, *line_look(at)) for at, (label, y) in enumerate(zip(histories, values, strict=True))]

    yield Chart(
        "highest_voltage",
        "The highest voltage at any customer, and the solar that is curtailed",
        axis,
        f"Highest voltage ({unit.name})",
        lines([unit.per_pu * highest for _, highest in extremes]),
        unit.levels(_common_limit([run.customers.band_pu[1] for run in runs])),
        levels_name="limit",
        below=Panel("Solar curtailed (kW)", lines([_curtailed_kw(run) for run in runs])),
    )
    yield Chart(
        "lowest_voltage",
        "The lowest voltage at any customer",
        axis,
        f"Lowest voltage ({unit.name})",
        lines([unit.per_pu * lowest for lowest, _ in extremes]),
        unit.levels(_common_limit([run.customers.band_pu[0] for run in runs])),
        levels_name="limit",
    )


def _common_unit(runs: list[History]) -> VoltageUnit:
    """Volts if they suit every variant alike, and otherwise pu."""
    units = {voltage_unit(run.setup) for run in runs}
    return units.pop() if len(units) == 1 else VoltageUnit()


def _extremes_pu(run: History) -> tuple[Floats, Floats]:
    """[steps] each: the lowest and the highest AC voltage of any customer. NaN in a step with no AC solution."""
    lowest, highest = run.customers.voltages_pu(run.steps, run.column)
    return lowest.min(axis=1), highest.max(axis=1)


def _curtailed_kw(run: History) -> Floats:
    """[steps]"""
    curtailed_kwh = sum(run.column("totals", f"{cause}_kwh") for cause in CAUSES)
    return np.asarray(curtailed_kwh) / run.setup.step_hours


def _common_limit(of_runs: list[Floats]) -> list[float]:
    """The one voltage limit that all customers have in all variants, or none if they differ."""
    limits = np.concatenate(of_runs)
    return [float(limits[0])] if np.allclose(limits, limits[0]) else []
