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
    """The aggregators. A home may have solar, a car and a battery, and an aggregator pools each kind of storage.

    A pool's weights and efficiency come from only those homes that have the device.
    """

    file: Path | None = None
    """A table with a row for each aggregator or home: its node or connection, and any of its phase, meter, storage,
    limits and weights. What it leaves out is as set here."""

    aggregators: Count | None = Field(default=None, le=limits.AGGREGATORS)
    """Number of aggregators. Unset, 300, or as many as suit the loads in feeder.file."""

    homes_per_aggregator: Count | None = Field(default=None, le=limits.HOMES_PER_AGGREGATOR)
    """Number of homes in each aggregator. Unset, 11, or as many as suit the loads in feeder.file, or one for each row
    of fleet.file."""

    nodes: list[Name] | None = Field(default=None, min_length=1, max_length=limits.NODES)
    """Nodes that get equal numbers of aggregators, in order from the least solar (with meters, net supply) to the most.
    Unset, the nodes at which feeder.file has loads, or the paper's ten on the built-in feeder, or else all but the
    root."""

    objective: Literal["paper", "bill"] = "paper"
    """What homes want. In "paper", a full charge, by the weights below. In "bill", only money and little wear: there
    is no wanted charge, but cars need their leaving charge, so it needs physical storage where there are cars."""

    stored_c_per_kwh: Size | None = None
    """With the objective "bill", the worth of energy that is still stored at the end of a window (c/kWh). Unset, a
    little less than it saves at the lowest import price."""

    daily_load_kwh: Size | None = None
    """Mean synthetic load of a home in a day, without its car (kWh). Unset, about 23, as in the paper's day."""

    solar_share: Share | None = None
    """Share of the homes that have solar. With meters, synthetic solar is added to homes whose meters show none until
    so many have it. Unset, all homes, but with meters none is added unless solar_kwp is set."""

    solar_kwp: Annotated[SizeRange, AfterValidator(_is_in_kwp)] | None = None
    """Range from which the size of each home's synthetic solar is drawn (kWp). Unset, 4 to 24 and mostly below 8."""

    battery_share: Share = 1.0
    """Share of the homes that have a battery. Those with solar come first."""

    ev_share: Share = 1.0
    """Share of the homes that have a car."""

    joining_share: float = Field(default=1.0, strict=True, gt=0, le=1)
    """Share of the homes that join the market, or get envelopes. The others minimise their retail bills under
    market.export_limit_kw, as part of the street. Below 1, it needs a feeder that is modelled phase by phase."""

    connection_kw: Positive = 15.0
    """Import and export limit of a home (kW)."""

    reactive_kvar: Size = 0.33
    """Reactive power that a home can supply or absorb (kvar)."""

    charger_kw: Size = 6.6
    """Charging and discharging limit of each car and each battery (kW)."""

    ev_charger_kw: Size | None = None
    """The same for each car, where it differs (kW). Unset, charger_kw."""

    ev_kwh: SizeRange = (0.0, 75.0)
    """Range from which each car's capacity is drawn (kWh)."""

    battery_kwh: SizeRange = (0.0, 75.0)
    """Range from which each battery's capacity is drawn (kWh)."""

    initial_charge: ShareRange = (0.2, 0.5)
    """Range from which each starting charge is drawn (share of capacity)."""

    charge_band: ShareRange = (0.2, 0.85)
    """Limits on the charge (share of capacity). With the objective "paper", owners want the upper one."""

    efficiency: Efficiency = 0.9
    """Storage efficiency, η in x' = x + η u Δ, in both directions as in the paper (no unit)."""

    ev_leaves_h: tuple[Size, Size] = (8.0, 1.8)
    """Mean and standard deviation of the time at which a car leaves (hours on the wall clock)."""

    ev_returns_h: tuple[Size, Size] = (17.0, 2.2)
    """Mean and standard deviation of the time at which it is home again (hours on the wall clock). A mean
    before that of leaving is on the next day."""

    wear_weight: Positive = 0.02
    """ϑ1, the cost of storage power (c/kW²). All four weights are for 11 homes and a half-hour, and are scaled so that
    a home behaves alike at any aggregator size or step length."""

    ev_weight: Size = 2e-4
    """ϑ2, the cost of the cars' distance from the wanted charge (c/kWh²)."""

    battery_weight: Size = 2e-5
    """ϑ3, the same for the batteries (c/kWh²)."""

    terminal_weight: Size = 0.04
    """ϑ4, the same for both at the end of a window (c/kWh²)."""

    weight_spread: float = Field(default=0.0, strict=True, ge=0, le=2)
    """How much preferences differ: each aggregator's four weights are drawn around those above, with this standard
    deviation of their logarithm (no unit)."""

    @property
    def draws_solar(self) -> bool:
        """Whether the homes' solar is as the settings say, and not as in the paper's day."""
        return self.solar_share is not None or self.solar_kwp is not None


class StorageSettings(Checked):
    """How cars and batteries work. All but `model` and `ev_discharges` apply only to the physical model."""

    model: Literal["paper", "physical"] = "paper"
    """The storage model. In "paper", storage loses nothing and cars use no energy. In "physical", fleet.efficiency
    applies as a loss in each direction, storage leaks, and cars drive."""

    ev_discharges: bool = True
    """Whether cars can give power back."""

    discharge_efficiency: Efficiency | None = None
    """Share of the energy taken out that is delivered (no unit). Unset, as for charging."""

    self_discharge_per_day: float = Field(default=0.002, strict=True, ge=0, le=0.5)
    """Share of the stored energy that leaks away in a day (no unit)."""

    ev_drive_kwh: Size = 7.0
    """What a car uses on its daily trip (kWh), but at most what lies between its floor and its leaving charge."""

    ev_leaving_charge: Share = 0.6
    """The charge that a car wants when it leaves (share of capacity, kept within fleet.charge_band)."""

    missed_c_per_kwh: Positive = 60.0
    """Cost of energy that a car lacks when it leaves, and buys on the road (c/kWh)."""


class ForecastSettings(Checked):
    """What aggregators expect of load and solar. The current step is always measured."""

    method: Literal["perfect", "persistence", "noisy", "file"] = "perfect"
    """How forecasts are made: "perfect" foresight; "persistence" (the same time yesterday, else the latest
    measurement); "noisy" (the actual values with a seeded error); or from a "file"."""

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
