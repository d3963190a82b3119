"""How much a benefit depends on what is left in storage when a run ends.

A receding run's last rounds plan for time that is not counted. The benefit values what they leave by the terminal
utility, but the homes valued it by the rest of their last window. The end effect is the difference.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.studies.measures import Measured
from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.response import respond
from feedermarket_core.market.retail import at_the_tariff
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.round import Round

_MOST_WINDOWS = 8  # a run's end is valued in at most this many, so the work is linear in the number of runs


@dataclass(frozen=True)
class EndEffects:
    """What the total benefit of each of n runs would gain if its end were valued in a last window.

    Runs with the same storages and span form a group, and are valued in each other's windows, so that equal ends have
    equal worth. In a large group, only the longest windows are used.
    """

    group: Ints  # [n]
    own_window: Ints  # [n], among those of its group
    by_window_c: Floats  # [n, _MOST_WINDOWS]

    @classmethod
    def of(cls, runs: Mapping[int, Measured], count: int, stored_c_per_kwh: float) -> "EndEffects":
        """There are `count` variants. `runs` holds those that finished, by their rows in the comparison."""
        found = cls(np.full(count, -1), np.zeros(count, np.int64), np.zeros((count, _MOST_WINDOWS)))
        for number, members in enumerate(_groups(runs)):
            found.group[members] = number
            longest = sorted(members, key=lambda at: -_hours_past_the_end(runs[at]))[:_MOST_WINDOWS]
            for window, owner in enumerate(longest):
                found.own_window[owner] = window
                last = RunFolder(runs[owner].variant.path).round(runs[owner].setup.steps - 1)
                for at in members:
                    found.by_window_c[at, window] = _effect_c(last, runs[at], stored_c_per_kwh)
        return found

    def on_leads_c(self, leaders: Ints, other: int) -> Floats:
        """[2, leaders]: what each leader's lead over the `other` gains, in its own window and in the other's.

        Between groups, each run is valued in its own window.
        """
        windows, effects_c = self.own_window, self.by_window_c
        own_c, others_c = effects_c[leaders, windows[leaders]], effects_c[other, windows[other]]
        in_own_c = own_c - effects_c[other, windows[leaders]]
        in_others_c = effects_c[leaders, windows[other]] - others_c
        return np.where(self.group[leaders] == self.group[other], [in_own_c, in_others_c], own_c - others_c)

    def larger_c(self, leader: int, other: int) -> float:
        """The larger in size of the two effects on one lead."""
        return float(max(self.on_leads_c(np.array([leader]), other)[:, 0], key=abs))


def _groups(runs: Mapping[int, Measured]) -> list[list[int]]:
    groups: dict[object, list[int]] = defaultdict(list)
    for at, run in runs.items():
        storages = (values.tobytes() for values in (run.fleet.storage_count, run.fleet.x0_kwh, run.fleet.x_max_kwh))
        scenario = run.variant.scenario
        groups[scenario.seed, scenario.fleet.objective, run.span, *storages].append(at)
    return list(groups.values())


def _effect_c(last: Round, run: Measured, stored_c_per_kwh: float) -> float:
    worth_c = _worth_c(last, run.end_kwh) - _worth_c(last, run.idle_end_kwh)
    return worth_c - float(run.end_utility_c(stored_c_per_kwh).sum())


def _hours_past_the_end(run: Measured) -> float:
    return (run.setup.window_steps(run.setup.steps - 1) - 1) * run.setup.step_hours


def _worth_c(last: Round, stored_kwh: Floats) -> float:
    """The homes' best payoff after the executed step, at the round's prices, if they begin with `stored_kwh`."""
    window = last.window
    if window.steps == 1 or not len(stored_kwh):
        return float(window.fleet.terminal_utility_c(stored_kwh).sum())
    if last.context.traits.has_prices:
        posted = last.context.design.local_prices(window, last.posted, slice(None))
        fleet, prices = window.fleet, posted.after(window.charges)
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
