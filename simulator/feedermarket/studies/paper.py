"""The experiment of Salehi et al., section V: one window, cleared with and without reactive trading."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket.reports.page import write_figures, write_page
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import counted
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.files import write_text
from feedermarket_core.designs.central import Central
from feedermarket_core.market.certificate import welfare_c
from feedermarket_core.market.clearing import clear
from feedermarket_core.model.window import Prices
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.views.blocks import BLUE, GREY, ORANGE, Axis, Chart, Series, Table, Text, figure, line_look

PAPER_GAIN_PERCENT = 1.6

_SEEDS = 10
_WHY = (
    "They can differ because the paper publishes neither its utility weights nor which homes stand at which node, so "
    "ours are our own, and we have not tuned them to theirs."
)


@dataclass(frozen=True)
class _Cleared:
    """The first window of one seed, cleared with or without reactive trading."""

    context: RunContext
    prices: Prices
    v_pu: Floats  # [L + 1, T]
    welfare_c: float
    moved_steps: int  # in which a limit moved

    @classmethod
    def of(cls, settings: Mapping[str, Any], seed: int, reactive: bool) -> "_Cleared":
        built = build_scenario(load_scenario(None, {**settings, "seed": seed, "market.reactive_trading": reactive}))
        if not isinstance(built.context.design, Central):
            cure = " With phases, set envelopes.ac_safe = false." if built.setup.has_phases else ""
            raise InputError(f"the paper's experiment has central clearing, limit trading and no AC-safe limits.{cure}")
        window = replace(built.first_window(), executed_steps=None)
        cleared = clear(window, built.setup.solver)
        v_pu = built.context.network.voltages_pu(
            window.by_point(cleared.dispatch.p_kw), window.by_point(cleared.dispatch.q_kvar)
        )
        moved_steps = 0 if window.allowance is None else int(window.allowance.any(axis=0).sum())
        return cls(
            built.context, cleared.prices, v_pu, welfare_c(window, cleared.dispatch, cleared.upstream_kw), moved_steps
        )

    @property
    def priced_steps(self) -> int:
        return int(self.prices.limit_c.any(axis=0).sum())


def reproduce(settings: Mapping[str, Any], out: Path) -> str:
    """Writes the figures of the first seed, and returns the finding in words."""
    if "market.reactive_trading" in settings:
        raise InputError("market.reactive_trading: is what this experiment varies, so it cannot be set.")
    first_seed = load_scenario(None, settings).seed
    seeds = range(first_seed, first_seed + _SEEDS)
    pairs = [(_Cleared.of(settings, seed, True), _Cleared.of(settings, seed, False)) for seed in seeds]
    gains = np.array([100 * (on.welfare_c - off.welfare_c) / (abs(off.welfare_c) or np.nan) for on, off in pairs])
    on, off = pairs[0]
    finding = [
        f"Reactive trading raises welfare by {gains[0]:.2f}%. The paper reports {PAPER_GAIN_PERCENT}%.",
        f"That is {on.welfare_c - off.welfare_c:,.0f} c, on the paper's base: the size of the welfare without reactive "
        f"trading, which is {off.welfare_c:,.0f} c. Welfare counts from every storage being at its wanted charge, so "
        "this base grows with the storages, and is no bill or cost that anyone pays.",
        f"Over {_SEEDS} seeds the gain is {gains.min():.2f} to {gains.max():.2f}%, with a mean of {gains.mean():.2f}%.",
        f"A limit is priced in {on.priced_steps} steps with it, and in {off.priced_steps} without.",
        _WHY,
        *on.context.setup.notes,
        *(f"Warning: {text}" for text in on.context.setup.warnings or []),
    ]
    if on.moved_steps:
        finding.append(f"Warning: Limits moved in {counted(on.moved_steps, 'step')}. A run says where, and how far.")
    rows = [(seed, a.welfare_c, b.welfare_c, gain) for seed, (a, b), gain in zip(seeds, pairs, gains, strict=True)]
    lines = ["seed,welfare_with_c,welfare_without_c,gain_percent", *(",".join(map(str, row)) for row in rows)]
    write_text(out / "gains.csv", "\n".join(lines) + "\n")
    columns = "Seed", "Welfare with (c)", "Welfare without (c)", "Gain (% of the size of the welfare without)"
    table = Table("seeds", "Each seed", columns, [(str(seed), *map(figure, rest)) for seed, *rest in rows], 1)
    charts = list(_figures(on, off))
    write_figures(out, charts)
    page = write_page(
        out / "report.html", "feedermarket: the paper's experiment", [Text(" ".join(finding)), *charts, table]
    )
    return "\n".join([*finding, f"Wrote {page}, and the figures beside it"])


def _figures(on: _Cleared, off: _Cleared) -> Iterator[Chart]:
    setup, network, prices = on.context.setup, on.context.network, on.prices
    times = [f"{setup.timeline.time_of(step):%H:%M}" for step in range(on.v_pu.shape[1])]
    axis = Axis.of(f"Time ({setup.timezone})", times, 8)
    series = [
        Series("Energy, λ", prices.energy_c_per_kwh, BLUE),
        Series("Reactive power, γ", prices.reactive_c_per_kvarh, ORANGE, "dash"),
    ]
    yield Chart("figure2", "Figure 2: prices", axis, "Price (c/kWh, c/kvarh)", series)
    priced = [
        index for index in np.flatnonzero(prices.limit_c.any(axis=1)) if not network.constraints[index].is_thermal
    ]
    series = [
        Series(network.constraints[index].name, prices.limit_c[index], *line_look(at))
        for at, index in enumerate(priced)
    ]
    yield Chart(
        "figure3", "Figure 3: the limit prices that are not zero", axis, "Price, β (c/kV²)", series, names_its_line=True
    )
    series = [Series("No reactive trading", off.v_pu[1:].max(axis=0), GREY, "band", off.v_pu[1:].min(axis=0))]
    series += [
        Series(f"Node {name}", on.v_pu[at], *line_look(at - 1)) for at, name in enumerate(network.nodes[:22]) if at
    ]
    band = setup.feeder.v_min_pu, setup.feeder.v_max_pu
    yield Chart("figure4", "Figure 4: voltages in the linear model", axis, "Voltage (pu)", series, band)
