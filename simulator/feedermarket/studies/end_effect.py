"""How much a benefit depends on what is left in storage when a run ends.

A receding run's last rounds plan for time that is not counted. The benefit values what they leave by the terminal
utility, but the homes valued it by the rest of their last window. The end effect is the difference.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feedermarket.studies.measures import Measured
from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.response import respond
from feedermarket_core.market.retail import at_the_tariff
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round


def end_effects_c(runs: Sequence[Measured], stored_c_per_kwh: float) -> list[float]:
    """What each run's total benefit would gain if its end were valued by a last window.

    Runs with the same storages and span share one window, the longest, so that equal ends have equal worth.
    """
    groups: dict[object, list[int]] = defaultdict(list)
    for at, run in enumerate(runs):
        storages = (values.tobytes() for values in (run.fleet.storage_count, run.fleet.x0_kwh, run.fleet.x_max_kwh))
        scenario = run.variant.scenario
        groups[scenario.seed, scenario.fleet.objective, run.span, *storages].append(at)
    effects_c = [0.0] * len(runs)
    for members in groups.values():
        longest = max((runs[at] for at in members), key=_hours_past_the_end)
        last = RunFolder(longest.variant.path).round(longest.setup.steps - 1)
        for at in members:
            run = runs[at]
            worth_c = _worth_c(last, run.end_kwh) - _worth_c(last, run.idle_end_kwh)
            effects_c[at] = worth_c - float(run.end_utility_c(stored_c_per_kwh).sum())
    return effects_c


def _hours_past_the_end(run: Measured) -> float:
    return (run.setup.window_steps(run.setup.steps - 1) - 1) * run.setup.step_hours


def _worth_c(last: Round, stored_kwh: Floats) -> float:
    """The homes' best payoff after the executed step, at the round's prices, if they begin with `stored_kwh`."""
    window = last.window
    if window.steps == 1 or not len(stored_kwh):
        return float(window.fleet.terminal_utility_c(stored_kwh).sum())
    if last.context.traits.has_prices:
        fleet, prices = window.fleet, last.context.design.local_prices(window, last.posted, slice(None))
    else:
        fleet, prices = at_the_tariff(window)
    later = replace(
        prices,
        energy_c_per_kwh=prices.energy_c_per_kwh[:, 1:],
        reactive_c_per_kvarh=np.zeros((len(fleet), window.steps - 1)),
        lost_load_c_per_kwh=np.broadcast_to(prices.lost_load_c_per_kwh, window.steps)[1:],
        import_c_per_kwh=None if prices.import_c_per_kwh is None else prices.import_c_per_kwh[:, 1:],
    )
    return float(respond(fleet.during(1, window.steps, stored_kwh), later).best_payoff_c.sum())
