"""Every setting of a scenario, with its unit and default. `feedermarket init` and the reference are made from these."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import Field, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.validation import Checked
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.tariff_settings import TariffSettings
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_core.scenario.settings.fleet import (
    FleetSettings,
    ForecastSettings,
    ParticipantSettings,
    StorageSettings,
)
from feedermarket_core.scenario.settings.grid import FeederSettings, UpstreamSettings
from feedermarket_core.scenario.settings.market import EnvelopeSettings, MarketSettings
from feedermarket_core.scenario.settings.time import EventSettings, TimeSettings

FORMAT = "feedermarket-scenario/1"


class Scenario(Checked):
    """A scenario. Every setting has a default, and together they give the default day."""

    format: str = FORMAT
    """The version of this file's format."""

    seed: int = Field(default=0, strict=True, ge=0, lt=2**63)
    """Seed of everything that is drawn at random."""

    events: list[EventSettings] = Field(default_factory=list, max_length=limits.EVENTS)
    """What happens during the run, as [{ kind = "outage", at = "17:00", hours = 3, announced = false }, ...]. The other
    kinds are "derate" (with the far node of a `line`, and `limit_kva`), "cloud" (with the `solar_share` that is left)
    and "leave" (with an `aggregator`). Without `hours`, an event lasts to the end."""

    participants: list[ParticipantSettings] = Field(default_factory=list, max_length=limits.CUSTOM_PARTICIPANTS)
    """Your own participants, beside the fleet, as [{ model = "MODULE:CLASS", node = "11", count = 2, parameters =
    { size_kw = 5 } }, ...]. An `id` is optional."""

    time: TimeSettings = TimeSettings()
    feeder: FeederSettings = FeederSettings()
    fleet: FleetSettings = FleetSettings()
    storage: StorageSettings = StorageSettings()
    meters: MeterSettings = MeterSettings()
    forecast: ForecastSettings = ForecastSettings()
    upstream: UpstreamSettings = UpstreamSettings()
    tariff: TariffSettings = TariffSettings()
    market: MarketSettings = MarketSettings()
    envelopes: EnvelopeSettings = EnvelopeSettings()
    bus: BusSettings = BusSettings()

    @model_validator(mode="before")
    @classmethod
    def _peers_clear_one_window(cls, content: Any) -> Any:
        market, time = (content.get(name, {}) if isinstance(content, dict) else None for name in ("market", "time"))
        if isinstance(market, dict) and isinstance(time, dict) and market.get("clearing") == "peer":
            return {**content, "time": {"steps": 1, **time}}
        return content

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        sizes = self.size_problems(count := self.fleet.aggregators or 1, count * (self.fleet.homes_per_aggregator or 1))
        if problems := [*sizes, *self._clashes()]:
            raise ValueError("\n".join(problems))
        return self

    def size_problems(self, aggregators: int, homes: int) -> Iterator[str]:
        for size, name, most in (
            (homes, "fleet.homes_per_aggregator", limits.HOMES),
            (aggregators * self.time.horizon, "time.horizon", limits.WINDOW_VALUES),
            (aggregators * self.time.data_steps, "time.steps (with the last window)", limits.PROFILE_VALUES),
        ):
            if size > most:
                yield f"fleet.aggregators times {name} is {size:,}. The limit is {most:,}."
        if (days := self.time.data_steps * self.time.step_minutes / 1440) > limits.DAYS:
            yield f"time.steps and time.horizon span {days:,.0f} days. The limit is {limits.DAYS:,}."
        for applies, name, most in (
            (not self.market.limit_trading, "market.limit_trading = false", limits.AGGREGATORS_UNTRADED),
            (self.market.clearing == "admm", 'market.clearing = "admm"', limits.AGGREGATORS_ADMM),
            (self.market.clearing == "peer", 'market.clearing = "peer"', limits.AGGREGATORS_PEER),
        ):
            if applies and aggregators > most:
                yield f"fleet.aggregators: is {aggregators:,}. With {name} the limit is {most:,}."

    def _clashes(self) -> Iterator[str]:
        market, fleet, clearing = self.market, self.fleet, self.market.clearing
        upstream_limits = self.upstream.import_max_kw, self.upstream.export_max_kw
        for used, name, allowed in (
            (self.envelopes.ac_safe, "envelopes.ac_safe = true", ("central",)),
            (not market.limit_trading, "market.limit_trading = false", ("central",)),
            (market.solver != "auto", f'market.solver = "{market.solver}"', ("central",)),
            (bool(self.bus.outside), "bus.outside", ("central",)),
            (self.bus.on_silence == "hold", 'bus.on_silence = "hold"', ("central", "none")),
            (bool(self.participants), "participants", ("admm", "peer")),
            (upstream_limits != (None, None), "a limit on the upstream grid", ("central", "admm", "peer")),
            (self.time.steps > 1, "time.steps above 1", ("central", "admm", "none")),
            ((self.bus.aggregators_per_worker or 1) > 1, "bus.aggregators_per_worker", ("central", "admm", "none")),
        ):
            if used and clearing not in allowed:
                choices = " or ".join(f'"{own}"' for own in allowed)
                yield f'{name} needs market.clearing = {choices}, and it is "{clearing}".'
        if not market.limit_trading:
            for used, name in (
                (self.envelopes.ac_safe, "envelopes.ac_safe"),
                (market.solver == "fast", 'market.solver = "fast"'),
                (bool(self.bus.outside), "bus.outside"),
            ):
                if used:
                    yield f"{name} does not work with market.limit_trading = false."
        if fleet.file and (fleet.aggregators or fleet.nodes):
            yield "fleet.file lists the aggregators and their nodes. Remove fleet.aggregators and fleet.nodes."
        if self.forecast.file and not self.meters.file:
            yield "forecast.file forecasts the meters of meters.file, which is not set."
        if not self.upstream.connected:
            if self.tariff.file:
                yield "tariff.file prices the upstream grid. Set upstream.connected = true."
            if any(event.kind == "outage" for event in self.events):
                yield "events: an outage loses the upstream grid. Set upstream.connected = true."
        if self.storage.model == "paper":
            for name, value in self.storage:
                if name not in ("model", "ev_discharges") and value != StorageSettings.model_fields[name].default:
                    yield f'storage.{name} has no effect in the paper\'s model. Set storage.model = "physical".'
