"""Every setting of a scenario, with its unit and default. `feedermarket init` and the reference are made from these."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.validation import Checked
from feedermarket_core.designs.design import MarketDesign
from feedermarket_core.designs.registry import choose_design, refusals
from feedermarket_core.designs.traits import Feature
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.tariff_settings import TariffSettings
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_core.scenario.settings.charges import ChargeSettings
from feedermarket_core.scenario.settings.fleet import (
    CHARGE_WEIGHTS,
    FleetSettings,
    ForecastSettings,
    ParticipantSettings,
    StorageSettings,
)
from feedermarket_core.scenario.settings.grid import FeederSettings, UpstreamSettings
from feedermarket_core.scenario.settings.inverters import InverterSettings
from feedermarket_core.scenario.settings.market import EnvelopeSettings, MarketSettings
from feedermarket_core.scenario.settings.presets import Preset, with_preset
from feedermarket_core.scenario.settings.time import EventSettings, TimeSettings

FORMAT = "feedermarket-scenario/1"


class Scenario(Checked):
    """A scenario. Every setting has a default, and together they give the default day."""

    format: str = FORMAT
    """The version of this file's format."""

    preset: Preset = "none"
    """A named set of defaults. Any setting that you state overrides it. "australia" gives present-day Australian homes,
    a retail tariff, a voltage band of 216 to 253 V, inverters on the Australia A curves and AC-safe limits. If you give
    no feeder, it also gives a made-up low-voltage feeder. With "none", the defaults are those of the paper that the
    README cites."""

    seed: int = Field(default=0, strict=True, ge=0, lt=2**63)
    """Seed of all random draws. The same seed gives the same homes and profiles."""

    events: list[EventSettings] = Field(default_factory=list, max_length=limits.EVENTS)
    """Disturbances during the run, as [{ kind = "outage", at = "17:00", hours = 3, announced = false }, ...]. An
    "outage" disconnects the upstream grid. A "derate" lowers the thermal rating of the `line` that ends at the named
    node to `limit_kva`. A "cloud" leaves the `solar_share` of all solar. A "leave" takes an `aggregator` off the
    feeder. Plans allow for an `announced` event in advance. Without `hours`, an event lasts to the end. A time of day
    means the first such time after any warm-up."""

    participants: list[ParticipantSettings] = Field(default_factory=list, max_length=limits.CUSTOM_PARTICIPANTS)
    """Custom participants, whose models are Python classes and who trade beside the fleet, as [{ model =
    "MODULE:CLASS", node = "11", count = 2, parameters = { size_kw = 5 } }, ...]. An `id` is optional. In a per-phase
    model, each gets a new connection on all phases of its node, unless it names a `phase` or an existing customer's
    `connection`."""

    time: TimeSettings = TimeSettings()
    feeder: FeederSettings = FeederSettings()
    fleet: FleetSettings = FleetSettings()
    storage: StorageSettings = StorageSettings()
    inverters: InverterSettings = InverterSettings()
    meters: MeterSettings = MeterSettings()
    forecast: ForecastSettings = ForecastSettings()
    upstream: UpstreamSettings = UpstreamSettings()
    tariff: TariffSettings = TariffSettings()
    network_charges: ChargeSettings = ChargeSettings()
    market: MarketSettings = MarketSettings()
    envelopes: EnvelopeSettings = EnvelopeSettings()
    bus: BusSettings = BusSettings()

    @model_validator(mode="before")
    @classmethod
    def _preset_gives_defaults(cls, content: Any) -> Any:
        return with_preset(content) if isinstance(content, dict) else content

    @model_validator(mode="before")
    @classmethod
    def _one_round_by_default(cls, content: Any) -> Any:
        """Makes `time.steps` default to 1 for a market design that can clear only one round."""
        if not (isinstance(content, dict) and isinstance(time := content.get("time", {}), dict)):
            return content
        with suppress(ValidationError):  # it is reported together with the other problems
            design = choose_design(MarketSettings.model_validate(content.get("market", {})))
            if Feature.SEVERAL_ROUNDS in design.traits.refuses and time.get("hours") is None:
                return {**content, "time": {"steps": 1, **time}}
        return content

    def design(self) -> MarketDesign:
        return choose_design(self.market, self.envelopes.ac_safe)

    def is_ac_safe(self, has_phases: bool) -> bool:
        """Whether the run's limits are AC-safe, given whether its feeder is modelled phase by phase."""
        if (stated := self.envelopes.stated_ac_safe) is not None:
            return stated
        traits = self.design().traits
        is_usual = has_phases or self.preset != "none"
        return is_usual and traits.has_envelopes and Feature.AC_SAFE not in traits.refuses

    def balanced_by_default(self) -> "Scenario":
        """The scenario with `feeder.phases = "balanced"` in place of "auto"."""
        if self.feeder.phases != "auto":
            return self
        return self.model_copy(update={"feeder": self.feeder.model_copy(update={"phases": "balanced"})})

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        count = self.fleet.aggregators or 1
        sizes = self.size_problems(count, count * (self.fleet.homes_per_aggregator or 1))
        if problems := [*sizes, *self._clashes()]:
            raise ValueError("\n".join(problems))
        return self

    def size_problems(self, aggregators: int, homes: int) -> Iterator[str]:
        """Each size limit that a fleet of so many aggregators and homes would exceed."""
        for size, name, most in (
            (homes, "fleet.homes_per_aggregator", limits.HOMES),
            (aggregators * self.time.horizon, "time.horizon", limits.WINDOW_VALUES),
            (
                aggregators * self.time.data_steps,
                "time.steps (with any warm-up and the last window)",
                limits.PROFILE_VALUES,
            ),
        ):
            if size > most:
                yield f"fleet.aggregators times {name} is {size:,}. The limit is {most:,}."
        days = self.time.data_steps * self.time.step_minutes / 1440
        if days > limits.DAYS:
            yield f"time.steps, any warm-up and time.horizon span {days:,.0f} days. The limit is {limits.DAYS:,}."
        traits = self.design().traits
        if aggregators > traits.most_aggregators:
            most = traits.most_aggregators
            yield f"fleet.aggregators: is {aggregators:,}. With {traits.setting} the limit is {most:,}."

    def _features(self) -> list[Feature]:
        """What the scenario asks of its market design."""
        is_asked = {
            Feature.AC_SAFE: self.envelopes.ac_safe,
            Feature.UNTRADED: not self.market.limit_trading,
            Feature.FULL_USE: self.envelopes.safe_for == "full_use",
            Feature.CURVES: any(self.inverters.curves_in_use()) and not self.market.reactive_trading,
            Feature.FAST_SOLVER: self.market.solver == "fast",
            Feature.GENERAL_SOLVER: self.market.solver not in ("auto", "fast"),
            Feature.EXTERNAL_PARTICIPANTS: bool(self.bus.outside),
            Feature.HOLDING: self.bus.on_silence == "hold",
            Feature.CUSTOM_PARTICIPANTS: bool(self.participants),
            Feature.UPSTREAM_LIMITS: (self.upstream.import_max_kw, self.upstream.export_max_kw) != (None, None),
            Feature.SEVERAL_ROUNDS: self.time.steps > 1,
            Feature.SHARED_WORKERS: (self.bus.aggregators_per_worker or 1) > 1,
        }
        return [feature for feature in Feature if is_asked[feature]]

    def _clashes(self) -> Iterator[str]:
        """Each combination of settings that cannot work together."""
        fleet = self.fleet
        traits = self.design().traits
        yield from refusals(traits, self._features())
        if self.time.warm_up_steps and Feature.SEVERAL_ROUNDS in traits.refuses:
            yield f"a warm-up does not work with {traits.setting}, which clears only one round."
        if traits.has_node_agents and (self.feeder.phases == "each" or self.feeder.source_file):
            asked = "feeder.source_file" if self.feeder.source_file else 'feeder.phases = "each"'
            yield f"{asked} does not work with {traits.setting}. The node agents need a balanced tree."
        if fleet.file and (fleet.aggregators or fleet.nodes):
            yield "fleet.file lists the aggregators and their nodes. Remove fleet.aggregators and fleet.nodes."
        if self.forecast.file and not self.meters.file:
            yield "forecast.file forecasts the meters of meters.file, which is not set."
        if not self.upstream.connected:
            if self.tariff.file:
                yield "tariff.file prices the upstream grid. Set upstream.connected = true."
            if any(event.kind == "outage" for event in self.events):
                yield "events: an outage loses the upstream grid. Set upstream.connected = true."
        unused = CHARGE_WEIGHTS if fleet.objective == "bill" else ("stored_c_per_kwh",)
        for name in unused:
            if getattr(fleet, name) != FleetSettings.model_fields[name].default:
                yield f'fleet.{name} has no effect with fleet.objective = "{fleet.objective}". Change one of them.'
        if self.storage.model == "paper":
            for name, value in self.storage:
                if name not in ("model", "ev_discharges") and value != StorageSettings.model_fields[name].default:
                    yield f'storage.{name} has no effect in the paper\'s model. Set storage.model = "physical".'
