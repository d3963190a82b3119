"""A settled round, put together from its messages."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.outcome import Posted
from feedermarket_core.market.envelopes import Classes, Shares
from feedermarket_core.market.metering import SolarUse, extra_from_upstream, metered_dispatch, planned_solar_kw
from feedermarket_core.market.moved_limits import MovedLimit, moved_limits
from feedermarket_core.market.settlement import Incomes
from feedermarket_core.model.window import Dispatch, Guess, Prices, Window
from feedermarket_core.network.inverter_curves import InverterOutput
from feedermarket_core.network.phased.street import StreetPower
from feedermarket_core.protocol.ac_checks import correction_in, inverters_in, powers_in
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.envelope_notices import executed_envelopes
from feedermarket_core.protocol.grid_state import output_on_curves, street_power
from feedermarket_core.protocol.messages.aggregator import (
    Capability,
    DefaultOffer,
    FleetMessage,
    Offer,
    State,
    Trade,
)
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.dnsp import AcCheck, EnvelopeNotice, Proposal, Request
from feedermarket_core.protocol.messages.operator import GridState, Ledger, Settlement, Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.notices import incomes_in, posted_in
from feedermarket_core.protocol.offers import connections_of, fleet_of, joined
from feedermarket_core.record.allowed_power import AllowedPower
from feedermarket_core.record.log import Entry

Kind = TypeVar("Kind", bound=Message)


class Round:
    """The messages of one settled round, and the window, prices and dispatch that follow from them.

    Where the round was cleared more than once, these are of the attempt that was settled.
    """

    def __init__(self, context: RunContext, step: int, entries: Iterable[Entry]) -> None:
        self.context, self.setup, self.network = context, context.setup, context.network
        self.step, self.entries = step, list(entries)
        self._by_kind: dict[str, list[Message]] = defaultdict(list)
        for entry in self.entries:
            self._by_kind[entry.message.kind].append(entry.message)
        self.tick, self.settlement = self._one(Tick), self._one(Settlement)
        attempt = self.settlement.attempt
        self.request: Request | None = None
        self.envelopes: EnvelopeNotice | None = None
        if context.traits.has_envelopes:  # the attempt's last request is the one that was cleared
            per_attempt = context.traits.envelope_requests
            numbers = [request.attempt for request in self.all(Request) if request.attempt // per_attempt == attempt]
            number = max(numbers, default=attempt * per_attempt)
            self.request, self.envelopes = self._one(Request, number), self._one(EnvelopeNotice, number)
        self.notice, self.ledger = self._one(PriceNotice, attempt), self._one(Ledger, attempt)
        self.grid_state = self._one(GridState, attempt)
        offers: dict[str, FleetMessage] = {offer.sender: offer for offer in (*self.all(Offer), *self.all(DefaultOffer))}
        self.offers = self._from_each_worker("offer", offers)
        self.trades = self._from_each_worker("trade", {trade.sender: trade for trade in self.all(Trade, attempt)})
        self.states = self._from_each_worker("state", {state.sender: state for state in self.all(State, attempt)})
        for offer, state in zip(self.offers, self.states, strict=True):
            if len(offer.x0_kwh) != len(state.stored_kwh):
                raise RunError(f"step {step}: the state of {state.sender} has other storages than its offer.")

    def all(self, kind: type[Kind], attempt: int | None = None) -> list[Kind]:
        """The round's messages of one kind, of every attempt or of one."""
        found = self._by_kind[kind.kind_name()]
        return [
            cast(Kind, message) for message in found if message.step == self.step and attempt in (None, message.attempt)
        ]

    def _one(self, kind: type[Kind], attempt: int | None = None) -> Kind:
        if len(found := self.all(kind, attempt)) != 1:
            raise RunError(f"step {self.step}: has {len(found)} {kind.kind_name()} messages, not one.")
        return found[0]

    def _last(self, kind: type[Kind]) -> Kind | None:
        return max(self.all(kind), key=lambda message: message.attempt, default=None)

    def _from_each_worker(self, kind: str, found: dict[str, Kind]) -> list[Kind]:
        """The messages `found`, in the order of the workers. Raises RunError if a worker's is missing."""
        if missing := [worker for worker in self.setup.workers if worker not in found]:
            raise RunError(f"step {self.step}: has no {kind} from {', '.join(missing[:5])}.")
        return [found[worker] for worker in self.setup.workers]

    @cached_property
    def window(self) -> Window:
        """The window that was cleared, with every aggregator's offer."""
        fleet = fleet_of(self.offers, self.setup.window_steps(self.step))
        if self.context.traits.is_private and self.setup.has_phases:  # its bounds rest on the declared load
            return replace(self.public_window, fleet=fleet)
        return self.context.window(self.step, fleet, correction_in(self.request))

    @cached_property
    def public_window(self) -> Window:
        """The window as the coordinator knew it. In private clearing, that is only the capabilities."""
        if not self.context.traits.is_private:
            return self.window
        told = self._from_each_worker("capability", {message.sender: message for message in self.all(Capability)})
        connections = connections_of(told, self.setup.window_steps(self.step))
        return self.context.window(self.step, connections, correction_in(self.request))

    @cached_property
    def checked_window(self) -> Window:
        """The public window, with the AC correction that the round's last AC check measured.

        The correction that was used in clearing may be far from that where no limit binds, since any safe dispatch is
        accepted.
        """
        window = self.public_window
        if not (self.context.corrects_bounds and self._last_check):
            return window
        return self.context.window(self.step, window.fleet, correction_in(self._last_check))

    @cached_property
    def _last_check(self) -> AcCheck | None:
        return self._last(AcCheck)

    def next_guess(self, steps: int) -> Guess:
        """The next round's warm start, from this round's prices and last proposal. That window has `steps` steps."""
        return Guess(self.prices, powers_in(self.context, self._last(Proposal))).a_step_on(steps)

    @cached_property
    def inverters(self) -> InverterOutput | None:
        """The effect of the homes' Volt-VAr and Volt-Watt curves in the executed step. None if no home has curves."""
        output = inverters_in(self._last_check)
        if self.setup.inverters and output is None:
            raise RunError(f"step {self.step}: has no AC check of the homes' inverters.")
        return output

    @cached_property
    def posted(self) -> Posted:
        return posted_in(self.notice, self.network)

    @property
    def prices(self) -> Prices:
        return self.posted.prices

    @cached_property
    def incomes(self) -> Incomes:
        """Each aggregator's income, as the ledger has it."""
        return incomes_in(self.ledger)

    def root_charge_c(self, bought_kw: float) -> float:
        """The network charge that a market pays for this flow from the upstream grid in the executed step."""
        charges = self.context.root_charges(self.step)
        if charges is None or not self.is_connected:
            return 0.0
        return float(charges.cost_c(np.array([-bought_kw]), self.setup.step_hours)[0])

    def tariff_cost_c(self, bought_kw: float) -> float:
        """The cost of this flow from the upstream grid in the executed step, without network charges."""
        return float(self.context.upstream(self.step).cost_c(np.array([bought_kw]), self.setup.step_hours)[0])

    @property
    def is_connected(self) -> bool:
        """Whether the upstream grid is there in the executed step."""
        return bool(self.window.upstream.limits()[:, 0].any())

    @cached_property
    def is_home(self) -> Flags:
        """[N]: false for custom participants, whose net supply is the power that they chose, not solar less load."""
        return np.arange(len(self.setup.aggregators)) < self.setup.built_in_count

    @cached_property
    def customer_prices(self) -> tuple[Floats, Floats]:
        """With phases, the executed step's energy and reactive price at every customer, in the market or not."""
        network, prices, hours = self.context.phased_network, self.prices, self.setup.step_hours
        c_per_kw, c_per_kvar = network.customer_limit_cost(prices.limit_c[:, 0])
        energy = prices.energy_c_per_kwh[0] - c_per_kw / hours
        reactive = prices.reactive_c_per_kvarh[0] - c_per_kvar / hours
        energy[network.point_customer], reactive[network.point_customer] = self.posted.nodal[:, :, 0]  # to the last bit
        return energy, reactive

    @cached_property
    def dispatch(self) -> Dispatch:
        """The dispatch of the executed step as it was metered, after the inverters followed their curves."""
        return metered_dispatch(self.traded, self.inverters)

    @cached_property
    def solar(self) -> SolarUse:
        """What became of each aggregator's solar in the executed step."""
        fleet = self.window.fleet
        clipped_kw, solar_kw = fleet.filled("clipped_kw")[:, 0], fleet.solar_kw()[:, 0]
        output_kw, lost = planned_solar_kw(fleet, self.dispatch)[:, 0], self.inverters
        if self.posted.withheld_kw is not None and self.grid_state.v_ac_pu:  # the curves would have cut that solar
            wanted_kw = planned_solar_kw(fleet, self.traded)[:, 0] + self.posted.withheld_kw
            lost = output_on_curves(self.context, self.grid_state, wanted_kw)
        volt_watt_kw, rating_kw = (lost.volt_watt_kw, lost.rating_kw) if lost else np.zeros((2, len(fleet)))
        spilled_kw = np.maximum(solar_kw - output_kw - volt_watt_kw - rating_kw, 0)
        return SolarUse(solar_kw + clipped_kw, output_kw, volt_watt_kw, rating_kw + clipped_kw, spilled_kw)

    @cached_property
    def street(self) -> StreetPower:
        """With phases, the power of the background loads and generators in the executed step."""
        return street_power(self.context, self.grid_state)

    @cached_property
    def traded(self) -> Dispatch:
        """The dispatch of the executed step as the aggregators chose it, before any inverter followed its curves."""
        traded = [joined(self.trades, name) for name in ("p_kw", "q_kvar")]
        behind_the_meter = [joined(self.states, name) for name in ("shed_kw", "spill_kw", "storage_kw")]
        missed_kwh = np.array(
            [kwh for state in self.states for kwh in state.missed_kwh or [0.0] * len(state.stored_kwh)]
        )
        return Dispatch(*(values[:, None] for values in (*traded, *behind_the_meter, missed_kwh)))

    @cached_property
    def stored_kwh(self) -> Floats:
        """[S]: the stored energy at the step's end."""
        return joined(self.states, "stored_kwh")

    @cached_property
    def classes(self) -> tuple[Classes, Ints]:
        """The classes that envelopes were issued for, and each aggregator's class."""
        return self.context.classes(self.step, self.public_window)

    @cached_property
    def shares(self) -> Shares | None:
        """The envelopes of the executed step, where the design settles shares of them."""
        if not (self.envelopes and self.context.traits.has_prices):
            return None
        envelopes, traded = executed_envelopes(self.envelopes, self.context), self.context.traits.trades_limits
        return envelopes.to_settle(self.network, self.classes[1], self.prices.limit_c[:, 0], traded)

    @cached_property
    def allowed(self) -> AllowedPower:
        """What each aggregator's envelope and limits allowed in the executed step."""
        q_kvar = self.traded.q_kvar[:, 0]
        return AllowedPower(self.context, self.window, self.envelopes, self.public_window, *self.classes, q_kvar)

    @cached_property
    def moved_limits(self) -> list[MovedLimit]:
        """The limits that were moved in the executed step."""
        if self.window.allowance is None:
            return []
        return moved_limits(self.checked_window, *self.traded_at_points, self.context.ratings_kva(self.step)[:, :1])

    @property
    def traded_upstream(self) -> tuple[float, float]:
        """The upstream grid's kW and kvar, without what it supplied because of the homes' inverter curves."""
        more_kw, more_kvar = extra_from_upstream(self.window, self.inverters)
        return self.settlement.upstream_kw - more_kw, self.settlement.upstream_kvar - more_kvar

    @cached_property
    def traded_at_points(self) -> tuple[Floats, Floats]:
        """[K] each: the kW and kvar that the constraints count. Curves are left to the AC correction."""
        return self.window.by_point(self.traded.p_kw[:, 0]), self.window.by_point(self.traded.q_kvar[:, 0])

    @cached_property
    def held(self) -> Flags:
        """[N]: whether each aggregator missed the deadline, and so was cleared with a default offer."""
        held = np.zeros(len(self.setup.aggregators), bool)
        for default_offer in self.all(DefaultOffer):
            held[self.setup.workers[default_offer.sender]] = True
        return held
