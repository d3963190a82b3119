"""A run's context: the network model, the market design and the windows that follow from its setup message."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, sum_by
from feedermarket_core.designs.design import MarketDesign
from feedermarket_core.designs.registry import choose_design
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.market.kw_limits import SafeFor
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.model.window import Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.network.model import NetworkModel, RunFlow
from feedermarket_core.network.phased.allowance import drawable_kw
from feedermarket_core.network.phased.network import PhasedNetwork
from feedermarket_core.network.registry import build_network
from feedermarket_core.protocol.messages.setup import Setup

_MOST_SHARES = 200_000  # constraints × connection points, beyond which only the executed step gets envelopes


class RunContext:
    """All that follows from a run's setup. Every service derives it for itself, so none of it has to be sent."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.design: MarketDesign = choose_design(setup, setup.ac_safe)
        self.traits = self.design.traits
        self._run_flows: dict[bytes, RunFlow] = {}

    @cached_property
    def network(self) -> NetworkModel:
        return build_network(self.setup.feeder, self.setup.connections or self.setup.nodes)

    @property
    def phased_network(self) -> PhasedNetwork:
        """The network of a run with phases."""
        if not isinstance(self.network, PhasedNetwork):
            raise TypeError("the run has no phases")
        return self.network

    @property
    def point(self) -> Ints:
        """[N], each aggregator's connection point."""
        return self.network.aggregator_point

    @cached_property
    def homes_at_points(self) -> Floats:
        """[K]: the number of homes at each connection point."""
        return sum_by(self.point, np.array(self.setup.homes, float), len(self.network.point_names))

    @property
    def corrects_bounds(self) -> bool:
        """Whether the bounds that are cleared are corrected by AC checks."""
        return self.setup.ac_safe and self.traits.has_prices

    @property
    def envelopes_are_limits(self) -> bool:
        """Whether export and import limits in kW take the place of problem (3)."""
        return self.traits.has_envelopes and (self.network.needs_kw_limits or not self.traits.has_prices)

    @property
    def issues_kw_limits(self) -> bool:
        """Whether the DNSP issues limits in kW: as the envelopes, or beside shares of (3) that are traded."""
        beside_shares = not self.setup.is_first_release and self.traits.has_envelopes and self.traits.trades_limits
        return self.envelopes_are_limits or beside_shares

    @property
    def safe_for(self) -> SafeFor:
        """The cases in which the export and import limits have to be safe."""
        return self.setup.safe_for or "any_use"

    def present(self, step: int) -> Flags:
        """[N]: false for each aggregator that has left."""
        present = np.ones(len(self.setup.aggregators), bool)
        for departure in self.setup.events_of("leave"):
            if departure.is_active(step):
                present[self.setup.index_of(departure.target or "")] = False
        return present

    def inverters(self, step: int) -> HomeInverters | None:
        """The homes' inverters that follow curves, without those of aggregators that have left."""
        inverters = self.setup.inverters
        if inverters is None or (present := self.present(step)).all():
            return inverters
        return inverters.model_copy(update={"kva": (present * inverters.kva).tolist()})

    def run_flow(self, step: int) -> RunFlow:
        """The AC power flow with this step's inverters, for one thread at a time."""
        key = self.present(step).tobytes() if self.setup.inverters else b""
        if key not in self._run_flows:
            self._run_flows = {key: self.network.run_flow(self.inverters(step))}
        return self._run_flows[key]

    def classes(self, step: int, window: Window) -> tuple[Classes, Ints]:
        """The classes that get envelopes in this round, and each aggregator's class."""
        return Classes.of(window, self.envelope_steps(step), apart=self.envelopes_are_limits)

    def checked_steps(self, step: int) -> int:
        """How many of a window's steps an AC check covers: all to correct bounds, or one for the inverters alone."""
        return self.setup.window_steps(step) if self.corrects_bounds else 1

    def envelope_steps(self, step: int) -> int:
        """How many of a window's steps get envelopes.

        Traded envelopes of later steps have no effect. They are left out where the next round would have to find them
        again, or where they would take minutes.
        """
        will_change = self.setup.forecast != "perfect" or self.setup.ac_safe or self.traits.is_private
        network = self.network
        is_large = network.needs_kw_limits or len(network.constraints) * len(network.point_names) > _MOST_SHARES
        return 1 if self.traits.has_limit_market and (will_change or is_large) else self.setup.window_steps(step)

    def ratings_kva(self, step: int) -> Floats:
        """[branches, T]: the thermal ratings that are expected in this round. NaN where a branch has none."""
        steps, branches = self.setup.window_steps(step), self.network.branches
        ratings = np.array([[branch.rating_kva or np.nan] for branch in branches]).repeat(steps, axis=1)
        for event in self.setup.events_of("derate"):
            derated = np.array([branch.far == event.target for branch in branches])
            during = np.ix_(derated, event.expected(step, steps))
            ratings[during] = np.fmin(ratings[during], event.value or 0)
        return ratings

    def changed_ratings_kva(self, step: int, steps: int) -> Floats | None:
        """`ratings_kva` of the window's first `steps`, or None where no event of the run changes a rating."""
        return self.ratings_kva(step)[:, :steps] if self.setup.events_of("derate") else None

    def bound(self, step: int) -> Floats:
        """The constraints' bounds ν [M, T] that are expected in this round, before any relaxation or AC correction."""
        steps = self.setup.window_steps(step)
        if not self.traits.has_envelopes:
            return np.broadcast_to(np.inf, (len(self.network.constraints), steps))
        return self.network.bound_from(step, steps, self.changed_ratings_kva(step, steps))

    def window(self, step: int, fleet: Fleet, correction: Correction | None = None) -> Window:
        """The window of a round, with the whole fleet."""
        setup, present = self.setup, self.present(step)
        window = replace(
            self.window_of_some(step, fleet, slice(None)),
            moved_bound=self.bound(step),
            present=None if present.all() else present,
            claim=None if setup.claims is None else np.array(setup.claims),
            homes=np.array(setup.homes, float),
        )
        if setup.has_phases and self.traits.has_envelopes:
            window = self._with_room_for_load(step, window)
        return window.corrected(self.network, correction) if correction else window

    def _with_room_for_load(self, step: int, window: Window) -> Window:
        """The window, with those limits relaxed in which the background load leaves no room for the homes' load."""
        load_kw = window.by_point(window.fleet.uncontrolled_import_kw())
        allowance = self.network.allowance(step, window.bound, load_kw, self.setup.ac_safe)
        if allowance is None:
            return window
        # An envelope that cannot be traded has to allow doing nothing, so it cannot rely on homes drawing power.
        drawable = drawable_kw(load_kw, window.upstream.limits()[0]) if self.traits.trades_limits else None
        return replace(window, moved_bound=window.bound + allowance, allowance=allowance, drawable_kw=drawable)

    def window_of_some(self, step: int, fleet: Fleet, indices: Ints | slice) -> Window:
        """As much of a round's window as the aggregators with these `indices` need to respond. `fleet` is theirs."""
        return Window(
            self.network,
            fleet,
            self.point[indices],
            self.upstream(step).after(self.root_charges(step)),
            self.setup.step_hours,
            self._lost_load_c_per_kwh(step),
            executed_steps=1,
            charges=self._own_charges(step),
        )

    def _own_charges(self, step: int) -> Charges | None:
        """The network charges of each aggregator: the local rates in a market, and else the full ones."""
        if (rates := self.setup.network_charges) is None:
            return None
        stop = step + self.setup.window_steps(step)
        own = rates.local(step, stop) if self.traits.has_prices else rates.full(step, stop)
        return own if own.import_c_per_kwh.any() or own.export_c_per_kwh.any() else None

    def root_charges(self, step: int) -> Charges | None:
        """The network charges that a market pays on its trade with the upstream grid."""
        setup = self.setup
        if not (setup.network_charges and setup.upstream and self.traits.has_prices):
            return None
        return setup.network_charges.rest(step, step + setup.window_steps(step))

    def upstream(self, step: int) -> Upstream:
        """The upstream grid as it is expected in this round, at its tariff without any network charges."""
        setup, steps = self.setup, self.setup.window_steps(step)
        upstream = setup.upstream.during(step, step + steps) if setup.upstream else Upstream.island(steps)
        if not (outages := setup.events_of("outage")):
            return upstream
        is_lost = np.any([outage.expected(step, steps) for outage in outages], axis=0)
        import_kw, export_kw, reach_kvar = np.where(is_lost, 0.0, upstream.limits())
        return replace(upstream, import_max_kw=import_kw, export_max_kw=export_kw, q_max_kvar=reach_kvar)

    def _lost_load_c_per_kwh(self, step: int) -> Floats | float:
        """The cost of shed load: [T], or the same in every step."""
        setup = self.setup
        end_is_unknown = any(event.is_active(step) and not event.announced for event in setup.events)
        if setup.later_lost_load_share is None or not end_is_unknown:
            return setup.lost_load_c_per_kwh
        cost = np.full(setup.window_steps(step), setup.lost_load_c_per_kwh)
        cost[1:] *= setup.later_lost_load_share
        return cost
