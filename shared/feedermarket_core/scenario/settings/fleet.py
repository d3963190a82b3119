"""The homes, their storage and their forecasts."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.validation import Checked, Name, Positive, Size
from feedermarket_core.readers.phase_names import PHASE_ADVICE, phases_in
from feedermarket_core.scenario.settings.kinds import Count, Share, ShareRange, SizeRange

Efficiency = Annotated[float, Field(strict=True, ge=0.01, le=1)]

CHARGE_WEIGHTS = ("ev_weight", "battery_weight", "terminal_weight")  # the objective "bill" has none of them

_MOST_SOLAR_KWP = 1000.0


def _is_in_kwp(sizes: tuple[float, float]) -> tuple[float, float]:
    if sizes[1] > _MOST_SOLAR_KWP:
        raise ValueError(f"{sizes[1]:g} kWp is more than the {_MOST_SOLAR_KWP:g} that a home may have. Is it in watts?")
    return sizes


class FleetSettings(Checked):
    """The homes, and the aggregators that trade for them.

    An aggregator represents one or more homes at one node. A home may have solar, an electric car and a battery. Each
    aggregator pools its cars into one storage and its batteries into another. A pool's weights and efficiency come from
    only those homes that have the device.
    """

    file: Path | None = None
    """A table with a row for each aggregator or home. It gives the node or connection, and optionally the phase, meter,
    storage, limits and weights. The settings below supply whatever it leaves out."""

    aggregators: Count | None = Field(default=None, le=limits.AGGREGATORS)
    """Number of aggregators. Unset, 300, or as many as suit the loads in feeder.file."""

    homes_per_aggregator: Count | None = Field(default=None, le=limits.HOMES_PER_AGGREGATOR)
    """Number of homes in each aggregator. Unset, 11, or as many as suit the loads in feeder.file, or one for each row
    of fleet.file."""

    nodes: list[Name] | None = Field(default=None, min_length=1, max_length=limits.NODES)
    """The nodes over which the aggregators are spread evenly. The first node gets those with the least solar, or with
    meter data the least net generation, and the last gets those with the most. Unset, the nodes at which feeder.file
    has loads, or ten nodes of the IEEE 13-node feeder, or else all but the root."""

    objective: Literal["paper", "bill"] = "paper"
    """What homes optimise. With "paper", they want their storage to be full, and the four weights below set the cost of
    wear and of a lower charge. With "bill", they minimise their bill and the cost of wear. Cars must then still reach
    storage.ev_leaving_charge, so "bill" needs storage.model = "physical" where there are cars."""

    stored_c_per_kwh: Size | None = None
    """With the objective "bill", the value of energy that is still stored at the end of a window (c/kWh). It keeps
    storage from being emptied just because the window ends. Unset, a little less than that energy saves at the lowest
    import price."""

    daily_load_kwh: Size | None = None
    """Mean daily consumption of a home with a synthetic profile, without its car (kWh). Unset, about 23."""

    solar_share: Share | None = None
    """Share of the homes that have solar. With meter data, synthetic solar is added to homes whose meters show none,
    until this share is reached. Unset, all synthetic homes have solar, and none is added to meter data unless solar_kwp
    is set."""

    solar_kwp: Annotated[SizeRange, AfterValidator(_is_in_kwp)] | None = None
    """Range from which the size of each home's synthetic solar is drawn (kWp). Unset, 4 to 24 and mostly below 8."""

    battery_share: Share = 1.0
    """Share of the homes that have a battery. Homes with solar get theirs first."""

    ev_share: Share = 1.0
    """Share of the homes that have an electric car."""

    joining_share: float = Field(default=1.0, strict=True, gt=0, le=1)
    """Share of the homes that join the market, or that get dynamic operating envelopes. The others become background
    load: each minimises its retail bill under the fixed limit market.export_limit_kw. A share below 1 needs a per-phase
    model."""

    connection_kw: Positive = 15.0
    """Capacity of a home's connection, which limits both its import and its export (kW)."""

    reactive_kvar: Size = 0.33
    """Reactive power that a home can supply or absorb (kvar)."""

    charger_kw: Size = 6.6
    """Charging and discharging limit of each car and each battery (kW)."""

    ev_charger_kw: Size | None = None
    """Charging and discharging limit of each car, where it differs from a battery's (kW). Unset, charger_kw."""

    ev_kwh: SizeRange = (0.0, 75.0)
    """Range from which each car's capacity is drawn (kWh)."""

    battery_kwh: SizeRange = (0.0, 75.0)
    """Range from which each battery's capacity is drawn (kWh)."""

    initial_charge: ShareRange = (0.2, 0.5)
    """Range from which each device's initial state of charge is drawn (share of capacity)."""

    charge_band: ShareRange = (0.2, 0.85)
    """Lowest and highest state of charge (share of capacity). With the objective "paper", the highest is also the
    target charge that owners want."""

    efficiency: Efficiency = 0.9
    """Storage efficiency η (no unit). With storage.model = "paper", stored energy changes by η × power × time, in
    charging and in discharging alike. With "physical", η is the charging efficiency."""

    ev_leaves_h: tuple[Size, Size] = (8.0, 1.8)
    """Mean and standard deviation of the time at which a car leaves (hours on the wall clock)."""

    ev_returns_h: tuple[Size, Size] = (17.0, 2.2)
    """Mean and standard deviation of the time at which a car returns (hours on the wall clock). A mean that is earlier
    than the mean of leaving falls on the next day."""

    wear_weight: Positive = 0.02
    """Cost of wear in each step, as a factor on the square of storage power (c/kW²); ϑ1 in docs/market.md. All four
    weights are stated for an aggregator of 11 homes and a step of 30 minutes. They are rescaled, so that a home behaves
    alike at any aggregator size or step length."""

    ev_weight: Size = 2e-4
    """Cost in each step of the cars being away from their target charge, as a factor on the square of the difference
    (c/kWh²); ϑ2."""

    battery_weight: Size = 2e-5
    """The same cost for the batteries (c/kWh²); ϑ3."""

    terminal_weight: Size = 0.04
    """The same cost at the end of a window, for cars and batteries alike (c/kWh²); ϑ4."""

    weight_spread: float = Field(default=0.0, strict=True, ge=0, le=2)
    """How much aggregators' preferences differ. Each aggregator's four weights are drawn log-normally around those
    above, and this is the standard deviation of their logarithm (no unit)."""

    @property
    def draws_solar(self) -> bool:
        """Whether the homes' solar is as the settings say, and not as in the paper's day."""
        return self.solar_share is not None or self.solar_kwp is not None


class StorageSettings(Checked):
    """How cars and batteries work. All but `model` and `ev_discharges` apply only to the physical model."""

    model: Literal["paper", "physical"] = "paper"
    """The storage model. In "paper", storage has no round-trip loss and cars use no energy. In "physical", charging and
    discharging each lose energy, storage self-discharges, and cars use energy on their trips."""

    ev_discharges: bool = True
    """Whether cars can discharge to the home or the grid (vehicle-to-grid)."""

    discharge_efficiency: Efficiency | None = None
    """Discharging efficiency: the share of the energy taken out of storage that is delivered (no unit). Unset,
    fleet.efficiency."""

    self_discharge_per_day: float = Field(default=0.002, strict=True, ge=0, le=0.5)
    """Share of the stored energy that leaks away in a day (no unit)."""

    ev_drive_kwh: Size = 7.0
    """Energy that a car uses on its daily trip (kWh). It is capped at the difference between the car's leaving charge
    and its lowest allowed charge."""

    ev_leaving_charge: Share = 0.6
    """State of charge that a car should have when it leaves (share of capacity). It is clipped to fleet.charge_band."""

    missed_c_per_kwh: Positive = 60.0
    """Cost of any energy that a car lacks when it leaves, and so has to buy on the road (c/kWh)."""


class ForecastSettings(Checked):
    """The forecasts of load and solar that aggregators plan with. The current step is always known exactly."""

    method: Literal["perfect", "persistence", "noisy", "file"] = "perfect"
    """How forecasts are made. "perfect" uses the actual values. "persistence" uses the same time yesterday, or the
    latest measurement where there is no yesterday. "noisy" applies a seeded random error to the actual values. "file"
    reads forecast.file."""

    error: float = Field(default=0.3, strict=True, ge=0, le=2)
    """Error of noisy forecasts 24 hours ahead (standard deviation of the logarithm). It grows with the square root of
    the lead time."""

    file: Path | None = None
    """Forecasts for the meters of meters.file, written and read like that file."""

    @model_validator(mode="after")
    def _file_fits_the_method(self) -> Self:
        if self.method == "file" and self.file is None:
            raise ValueError('the method "file" needs forecast.file.')
        if self.file and "method" not in self.model_fields_set:
            raise ValueError('forecast.file is used only with forecast.method = "file". Set that too.')
        return self


def _as_phases(value: Any) -> str:
    if not (phases := phases_in(str(value))):
        raise ValueError(f"{value!r:.60} is not a phase. {PHASE_ADVICE}")
    return phases


class ParticipantSettings(Checked):
    """One entry of `participants`: `count` custom participants of one model at one node."""

    model: str = Field(pattern=r"^.+:[A-Za-z_]\w*$")
    node: Name
    connection: Name | None = None
    phase: Annotated[str, BeforeValidator(_as_phases)] | None = None
    id: Name | None = None
    count: Count = Field(default=1, le=limits.CUSTOM_PARTICIPANTS)
    parameters: dict[str, Any] = Field(default_factory=dict)

    @property
    def class_name(self) -> str:
        """The CLASS of its `model`, which is MODULE:CLASS or FILE.py:CLASS."""
        return self.model.rpartition(":")[2]
