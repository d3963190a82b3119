"""The result of reading a feeder file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.feeder import Feeder, Site
from feedermarket_core.network.inverter import Inverter
from feedermarket_core.readers.feeders.network import DeviceKind

LARGE_ERROR_PU = 0.01  # a model whose voltages are this far from the reference gets a warning
USE_EACH_PHASE = 'Set feeder.phases = "each".'


@dataclass(frozen=True)
class Load:
    """A constant-power load in the file, summed over its phases. It may be negative."""

    node: str
    kw: float
    kvar: float


@dataclass(frozen=True, eq=False)
class Shape:
    """A multiplier over time. It starts again after its last value."""

    name: str
    period: Literal["daily", "yearly"]  # its hours count from midnight, or from the start of 1 January
    ends_hours: Floats  # [n], rising: when each value ends. The first starts at 0
    values: Floats  # [n]


@dataclass(frozen=True)
class Solar:
    """The solar that is available to an inverter, before its rating and its curves take any."""

    inverter: Inverter
    kw: float
    shape: Shape | None


@dataclass(frozen=True)
class Device:
    """A load, solar system, generator or storage of a file that is read phase by phase. Injected power is positive."""

    name: str  # such as "load.house1"
    kind: DeviceKind
    customer: int  # its place in `feeder.circuit.customers`
    kw: float  # as the file stands, with no shape
    kvar: float
    kw_shape: Shape | None = None  # multiplies `kw`
    kvar_shape: Shape | None = None  # multiplies `kvar`
    solar: Solar | None = None  # where an inverter has curves or clips. The powers above are with its curves off


@dataclass(frozen=True)
class FeederFile:
    """A feeder as read from a file, with its loads and the notes on how it was read."""

    format: str  # its name, such as "OpenDSS"
    feeder: Feeder  # with capacitors, generators and coordinates, but no loads; its voltage limits are placeholders
    loads: list[Load]
    notes: list[str]  # all that was dropped or approximated
    files: list[Path]  # every file that was read
    # For a balanced equivalent of an OpenDSS file: each node's phase voltages as OpenDSS solved them.
    reference_v_pu: dict[str, list[float]] = field(default_factory=dict)
    base_kv_known: bool = True  # if not, `feeder.base_kv` is a placeholder
    warnings: list[str] = field(default_factory=list)  # what may make results mislead
    devices: list[Device] = field(default_factory=list)  # where the feeder has a circuit, which holds no power itself
    node_kv: dict[str, float] = field(default_factory=dict)  # where it is balanced: each node's 1 pu, between phases
    reference_port_volts: dict[str, list[float]] = field(default_factory=dict)
    """By customer, the voltage across each port as OpenDSS solves the file at its own load. Empty for other formats.

    In that solution every device is at its constant `kw` and `kvar`, and regulators and capacitors act. So a difference
    from it is an error of the network's model. A note gives the further difference that the file's load models make.
    """
    v_port_error_pu: float | None = None  # at the worst customer and the file's own load, where it can be known

    def with_loads(self, loads: list[Load], scale: float = 1.0) -> Feeder:
        """The feeder with these loads, times `scale`, as its background load."""
        sites = [Site(node=load.node, load_kw=scale * load.kw, load_kvar=scale * load.kvar) for load in loads]
        return self.feeder.model_copy(update={"sites": _by_node([*self.feeder.sites, *sites])})


def _by_node(sites: list[Site]) -> list[Site]:
    """One site for each node, with the powers of its sites added up."""
    joined: dict[str, Site] = {}
    for site in sites:
        if (before := joined.get(site.node)) is not None:
            powers = ("load_kw", "load_kvar", "shunt_kw", "shunt_kvar")
            sums = {name: getattr(before, name) + getattr(site, name) for name in powers}
            site = before.model_copy(update=sums | {"position": before.position or site.position})
        joined[site.node] = site
    return list(joined.values())
