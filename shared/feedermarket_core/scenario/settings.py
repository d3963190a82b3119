"""Every setting of a scenario, with its unit and default. `feedermarket init` and the reference are made from these."""

import re
from collections.abc import Iterator
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_serializer, field_validator, model_validator

from feedermarket_core import limits
from feedermarket_core.grid.feeder import Line, Name
from feedermarket_core.readers.meters.settings import MeterSettings, zone_named
from feedermarket_core.validation import Checked, Number, Positive, Size

FORMAT = "feedermarket-scenario/1"

Solver = Literal["auto", "fast", "scs", "clarabel", "piqp"]
Count = Annotated[int, Field(strict=True, ge=1)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"write the lower value first, as [{pair[1]:g}, {pair[0]:g}].")
    return pair


def _as_bands(value: Any) -> Any:
    if type(value) in (int, float):
        return {"00:00": value}
    if not isinstance(value, dict) or not value:
        raise ValueError('should be a price, or prices by their starting time, as { "00:00" = 12, "07:00" = 22 }.')
    bands = {}
    for start, price in value.items():
        if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", str(start)):
            raise ValueError(f'{start!r} is not a time of day between "00:00" and "23:59".')
        if start.zfill(5) in bands:
            raise ValueError(f"two prices start at {start}.")
        bands[start.zfill(5)] = price
    return dict(sorted(bands.items()))


SizeRange = Annotated[tuple[Size, Size], AfterValidator(_ascending)]
ShareRange = Annotated[tuple[Share, Share], AfterValidator(_ascending)]
Bands = Annotated[dict[str, Number], BeforeValidator(_as_bands)]


class TimeSettings(Checked):
    """The simulated clock."""

    start: datetime | None = None
    """Start of the first step, such as 2012-07-02T00:00:00. Unset, the meter file's first midnight, or else 6 December
    2012."""

    timezone: str = "Australia/Sydney"
    """The wall clock that tariffs, cars and synthetic profiles follow."""

    steps: Count = Field(default=48, le=limits.STEPS)
    """Rounds to run. Each executes one step."""

    step_minutes: Count = Field(default=30, le=1440)
    """Length of a step (minutes)."""

    horizon: Count = Field(default=48, le=limits.HORIZON)
    """Steps that each round clears."""

    shrinking: bool = False
    """Whether windows stop at the run's end, so that the last ones are shorter."""

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        zone_named(name)
        return name

    @field_validator("start", mode="before")
    @classmethod
    def _is_iso(cls, start: Any) -> Any:
        if isinstance(start, date) and not isinstance(start, datetime):
            start = datetime.combine(start, time())
        elif start is not None and not isinstance(start, datetime):
            try:
                start = datetime.fromisoformat(start)
            except (ValueError, TypeError):
                raise ValueError(f"{start!r} is not a date. Write it year first, as 2012-07-02T00:00:00.") from None
        if start is not None and not (1900 <= start.year <= 2200 and start.second == start.microsecond == 0):
            raise ValueError(f"{start.isoformat()} should be a whole minute in the years 1900 to 2200.")
        return start

    @property
    def data_steps(self) -> int:
        """How far the last window reaches."""
        return self.steps if self.shrinking else self.steps + self.horizon - 1


class FeederSettings(Checked):
    """The network. With no lines, the paper's modified IEEE 13-node feeder."""

    lines: list[Line] | None = None
    """Your own feeder, as [{ from = "0", to = "1", r_ohm = 0.07, x_ohm = 0.2, limit_kva = 400 }, ...]. The rating is
    optional."""

    root: Name | None = None
    """The node at the substation. Unset, where the first line starts."""

    base_kv: Positive = 2.4
    """Nominal voltage (kV). To stress the feeder alike, scale it with the square root of the fleet's size."""

    v_root_pu: Positive = 1.0
    """Voltage at the root (pu)."""

    v_min_pu: Positive = 0.95
    """Lowest voltage allowed (pu)."""

    v_max_pu: Positive = 1.05
    """Highest voltage allowed (pu)."""


class FleetSettings(Checked):
    """The aggregators. Each home has a car and a battery, and an aggregator pools each kind into one storage."""

    aggregators: Count = Field(default=300, le=limits.AGGREGATORS)
    """How many."""

    homes_per_aggregator: Count = Field(default=11, le=10_000)
    """Homes that each speaks for."""

    nodes: list[Name] | None = Field(default=None, min_length=1, max_length=limits.NODES)
    """Nodes that get equal numbers of aggregators, from the least solar (with meters, net supply) to the most. Unset,
    the paper's ten nodes, or all but the root of your own feeder."""

    connection_kw: Positive = 15.0
    """Import and export limit of a home (kW)."""

    reactive_kvar: Size = 0.33
    """Reactive power that a home can supply or absorb (kvar)."""

    charger_kw: Size = 6.6
    """Charging and discharging limit of each car and each battery (kW)."""

    ev_kwh: SizeRange = (0.0, 75.0)
    """Range from which each car's capacity is drawn (kWh)."""

    battery_kwh: SizeRange = (0.0, 75.0)
    """Range from which each battery's capacity is drawn (kWh)."""

    initial_charge: ShareRange = (0.2, 0.5)
    """Range from which each starting charge is drawn (share of capacity)."""

    charge_band: ShareRange = (0.2, 0.85)
    """Limits on the charge (share of capacity). The upper one is also the charge that owners want."""

    efficiency: float = Field(default=0.9, strict=True, ge=0.01, le=1)
    """η in x' = x + η u Δ, in both directions as in the paper (no unit)."""

    ev_leaves_h: tuple[Size, Size] = (8.0, 1.8)
    """Mean and standard deviation of the time at which a car leaves (hours on the wall clock)."""

    ev_returns_h: tuple[Size, Size] = (17.0, 2.2)
    """Mean and standard deviation of the time at which it is home again (hours on the wall clock)."""

    wear_weight: Positive = 0.02
    """ϑ1, the cost of storage power (c/kW²). All four weights are for 11 homes and a half-hour, and are scaled so that
    a home behaves alike at any aggregator size or step length."""

    ev_weight: Size = 2e-4
    """ϑ2, the cost of the cars' distance from the wanted charge (c/kWh²)."""

    battery_weight: Size = 2e-5
    """ϑ3, the same for the batteries (c/kWh²)."""

    terminal_weight: Size = 0.04
    """ϑ4, the same for both at the end of a window (c/kWh²)."""


class UpstreamSettings(Checked):
    """The grid behind the root."""

    connected: bool = False
    """Whether the feeder can trade with it. If not, the feeder is an island, as in the paper."""

    import_c_per_kwh: Bands = Field(default={"00:00": 12.0, "07:00": 22.0, "15:00": 45.0, "21:00": 22.0, "22:00": 12.0})
    """What the feeder pays (c/kWh): one price, or prices by the time at which they start."""

    export_c_per_kwh: Bands = Field(default={"00:00": 5.0, "10:00": -2.0, "14:00": 5.0})
    """What the feeder is paid (c/kWh), never more than it pays at that time."""

    import_max_kw: Size | None = None
    """Most that the feeder can buy (kW). Unset, it does not bind."""

    export_max_kw: Size | None = None
    """Most that the feeder can sell (kW). Unset, it does not bind."""

    q_max_kvar: Size | None = None
    """Most reactive power either way, which is free (kvar). Unset, it does not bind."""


class MarketSettings(Checked):
    """The rules, and how prices are found."""

    solver: Solver = "auto"
    """ "auto" tries "fast", "piqp", "clarabel" and "scs" until one is certified. A named solver has no fallback."""

    reactive_trading: bool = True
    """Whether aggregators trade reactive power. If not, theirs is zero."""

    lost_load_c_per_kwh: Positive = 1500.0
    """The cost of load that is shed (c/kWh)."""


class EnvelopeSettings(Checked):
    """The operating envelopes that the DNSP issues."""

    export_kept: Share = 0.999
    """Share of the largest total export that envelopes must allow. The rest buys evenness, and moves incomes."""


class BusSettings(Checked):
    """How the services run. Results do not depend on how the work is spread."""

    processes: Count = Field(default=2, le=64)
    """Processes that host the aggregator workers."""

    aggregators_per_worker: Count | None = None
    """Aggregators that one worker speaks for. Unset, as few as give at most 300 workers."""

    pace_s: float = Field(default=0.0, strict=True, ge=0, le=3600)
    """The least real time from one round's start to the next (seconds)."""

    deadline_s: Positive = 180.0
    """How long a round waits for a silent participant (seconds)."""

    on_silence: Literal["stop", "hold"] = "stop"
    """After the deadline, "stop" the run, or "hold" the participant at a default (storage idle, q = 0) and clear the
    round again. A held round does change results, and is flagged."""

    outside: list[Name] = Field(default_factory=list, max_length=1000)
    """Aggregators whose place another program takes, such as ["a001"]. Each gets credentials of its own."""

    listen: str | None = Field(default=None, pattern=r"^([A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\]):[1-9][0-9]{0,4}$")
    """Where the embedded broker listens, as "HOST:PORT". Unset, a free port on loopback."""

    server: str | None = None
    """Path of a nats-server program to start, in place of the one that is installed with feedermarket."""

    url: str | None = None
    """A NATS server with JetStream to use in place of the embedded one, as "nats://HOST:4222" or "tls://HOST:4222".
    Separate a cluster's servers with commas. A password in it is not saved with the run."""

    channel: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_-]{1,40}$")
    """The name under which this run's services find each other. Runs that share a broker need different ones. Unset,
    "main", but the run's id for `feedermarket run` with `bus.url`."""

    replicas: Count = Field(default=1, le=5)
    """Copies of the stream in a cluster. Three survive the loss of a server."""

    user: str | None = None
    """User name at the broker."""

    password_file: Path | None = None
    """File that holds that user's password. Unset, the environment's FEEDERMARKET_PASSWORD is used."""

    credentials_file: Path | None = None
    """A NATS .creds file, in place of a user and password."""

    tls_ca_file: Path | None = None
    """Certificate of the authority that signed the broker's. Unset, the system's authorities."""

    tls_cert_file: Path | None = None
    """This client's certificate, where the broker asks for one."""

    tls_key_file: Path | None = None
    """The key of that certificate."""

    @field_validator("url")
    @classmethod
    def _names_servers(cls, url: str | None) -> str | None:
        for server in url.split(",") if url is not None else []:
            if not re.fullmatch(r"\s*((nats|tls)://)?([^/@]+@)?([\w.-]+|\[[0-9A-Fa-f:]+\])(:\d{1,5})?/?\s*", server):
                raise ValueError('should be "nats://HOST:PORT" or "tls://HOST:PORT", or several with commas between.')
        return url

    @field_serializer("url")
    def _without_secrets(self, url: str | None) -> str | None:
        return url and re.sub(r"[^/@,]+@", "", url)


class Scenario(Checked):
    """A scenario. Every setting has a default, and together they give the default day."""

    format: str = FORMAT
    """The version of this file's format."""

    seed: int = Field(default=0, strict=True, ge=0, lt=2**63)
    """Seed of everything that is drawn at random."""

    time: TimeSettings = TimeSettings()
    feeder: FeederSettings = FeederSettings()
    fleet: FleetSettings = FleetSettings()
    meters: MeterSettings = MeterSettings()
    upstream: UpstreamSettings = UpstreamSettings()
    market: MarketSettings = MarketSettings()
    envelopes: EnvelopeSettings = EnvelopeSettings()
    bus: BusSettings = BusSettings()

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if problems := list(self._size_problems()):
            raise ValueError("\n".join(problems))
        return self

    def _size_problems(self) -> Iterator[str]:
        for factor, name, most in (
            (self.fleet.homes_per_aggregator, "fleet.homes_per_aggregator", limits.HOMES),
            (self.time.horizon, "time.horizon", limits.WINDOW_VALUES),
            (self.time.data_steps, "time.steps (with the last window)", limits.PROFILE_VALUES),
        ):
            if (size := self.fleet.aggregators * factor) > most:
                yield f"fleet.aggregators times {name} is {size:,}. The limit is {most:,}."
        if (days := self.time.data_steps * self.time.step_minutes / 1440) > limits.DAYS:
            yield f"time.steps and time.horizon span {days:,.0f} days. The limit is {limits.DAYS:,}."
