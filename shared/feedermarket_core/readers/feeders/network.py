"""The bus-branch model that every feeder format is parsed into, before it becomes a radial feeder or a circuit.

Voltages are in pu of each bus's own nominal voltage, and impedances in pu on 1 MVA, so voltage levels need no further
care. Powers are kW + j kvar of all phases together, positive when drawn. A shunt is what it draws at 1 pu.
"""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from feedermarket_core.base.counting import listed
from feedermarket_core.network.phased.sequence import DELTA, WYE

DeviceKind = Literal["load", "solar", "generator", "storage"]
Phases = Literal["auto", "each", "balanced"]

KVA_PER_PU = 1e3
PLACEHOLDER_KV = 1.0  # the nominal voltage of a file that states none


@dataclass(frozen=True)
class ZeroSequence:
    """A branch's π model in the zero sequence, behind the branch's own tap."""

    z_pu: complex | None  # None where no zero-sequence current passes, as through a delta winding
    near_shunt_kva: complex = 0j
    far_shunt_kva: complex = 0j

    @classmethod
    def blocked(cls, near_z_pu: complex | None = None, far_z_pu: complex | None = None) -> "ZeroSequence":
        """The model of a transformer that passes no zero-sequence current, and earths its buses by these impedances."""
        return cls(None, *(0j if z_pu is None else shunt_kva(1 / z_pu) for z_pu in (near_z_pu, far_z_pu)))

    def turned(self, ratio: float) -> "ZeroSequence":
        return ZeroSequence(
            None if self.z_pu is None else self.z_pu / ratio**2, self.far_shunt_kva, self.near_shunt_kva
        )


@dataclass(frozen=True)
class ParsedBranch:
    """A line, transformer or switch: an ideal tap at `near`, then a series impedance, with a shunt at each bus."""

    name: str  # for error messages and notes
    near: str
    far: str
    z_pu: complex
    ratio: float = 1.0  # the voltage at `far` over that at `near`, with no flow
    limit_kva: float | None = None
    near_shunt_kva: complex = 0j
    far_shunt_kva: complex = 0j
    shift_degrees: float = 0.0  # changes no magnitude in a tree, but matters in parallel
    zero: ZeroSequence | None = None  # None where the file does not give it
    is_transformer: bool = False  # where its ratio and its buses may not show it

    def turned(self) -> "ParsedBranch":
        """The same branch, written from its other end."""
        return replace(
            self,
            near=self.far,
            far=self.near,
            z_pu=self.z_pu / self.ratio**2,
            ratio=1 / self.ratio,
            near_shunt_kva=self.far_shunt_kva,
            far_shunt_kva=self.near_shunt_kva,
            shift_degrees=-self.shift_degrees,
            zero=self.zero and self.zero.turned(self.ratio),
        )


@dataclass(frozen=True)
class Source:
    """A slack bus, whose voltage is fixed."""

    name: str
    bus: str
    v_pu: float
    zero_z_pu: complex = 0j  # only the positive-sequence voltage is fixed; the other two have impedances
    negative_z_pu: complex = 0j


@dataclass(frozen=True)
class ParsedDevice:
    """A load, generator or storage at constant power, which its ports share equally."""

    label: str  # unique in the file, such as "load 3"
    kind: DeviceKind
    bus: str
    kva: complex
    phases: tuple[str, ...] = WYE  # of each port, such as "a" or "ab"
    name: str = ""  # what the file calls it

    def in_delta(self) -> "ParsedDevice":
        return replace(self, phases=DELTA)

    def by_port(self, kva: list[complex], scale: float = 1.0) -> list["ParsedDevice"]:
        """Split an unbalanced device, whose ports draw `kva` times `scale`, into balanced ones.

        The result is one device if all ports are equal or only one is used, and else one device for each port.
        """
        powers = dict(zip(self.phases, kva, strict=True))
        if len(set(kva)) == 1:
            return [self]
        if len(used := tuple(port for port in powers if powers[port])) == 1:
            return [replace(self, phases=used)]
        return [
            replace(
                self,
                label=f"{self.label} {port}",
                kva=scale * power,
                phases=(port,),
                name=self.name and f"{self.name}_{port}",
            )
            for port, power in powers.items()
        ]


@dataclass
class ParsedNetwork:
    """A network as its file describes it. It may have loops, open branches and several sources."""

    format: str
    files: list[Path]  # the one that the user named comes first
    kv: dict[str, float] = field(default_factory=dict)  # every bus, with its nominal voltage between phases
    branches: list[ParsedBranch] = field(default_factory=list)  # the closed ones
    opened: list[str] = field(default_factory=list)  # the names of elements that are open or out of service
    sources: list[Source] = field(default_factory=list)
    loads: list[tuple[str, complex]] = field(default_factory=list)
    fixed: list[tuple[str, complex]] = field(default_factory=list)  # constant power other than loads, such as PV
    shunts: list[tuple[str, complex]] = field(default_factory=list)
    unsupported: list[tuple[str, str]] = field(default_factory=list)  # a bus, and its error if it is supplied
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    reference_v_pu: dict[str, list[float]] = field(default_factory=dict)  # by phase, as the format's tool solved it
    notes: list[str] = field(default_factory=list)
    base_kv_known: bool = True
    by_phase: bool = False  # whether it is read phase by phase
    may_be_unbalanced: bool = False  # whether the file can put more power on one phase than on another
    devices: list[ParsedDevice] = field(default_factory=list)  # `loads` and `fixed`, on their phases
    stubs: list[ParsedBranch] = field(default_factory=list)  # by phase: the branches that are open at `far` only

    def add(self, branch: ParsedBranch, near_closed: bool = True, far_closed: bool = True) -> None:
        """Add a branch. If it is open at only one end, it becomes a shunt that draws its charging at the other."""
        if near_closed and far_closed:
            self.branches.append(branch)
            return
        self.opened.append(branch.name)
        if near_closed or far_closed:
            live = branch if near_closed else branch.turned()
            if self.by_phase:
                self.stubs.append(live)
                return
            beyond = live.far_shunt_kva / (1 + live.z_pu.conjugate() * live.far_shunt_kva / KVA_PER_PU)
            self.shunts.append((live.near, live.near_shunt_kva + live.ratio**2 * beyond))

    def add_device(self, device: ParsedDevice, parts: list[ParsedDevice] | None = None) -> None:
        """Add a device. If it is unbalanced, `parts` are the devices that represent it phase by phase."""
        (self.loads if device.kind == "load" else self.fixed).append((device.bus, device.kva))
        self.devices += parts or [device]

    def note(self, what: str, names: Iterable[str]) -> None:
        """Add the note "`what`: `names`.", unless there are no names."""
        if text := listed(names):
            self.notes.append(f"{what}: {text}.")


def bus_key(name: str) -> str:
    """A bus name with its case, spacing and Unicode form normalised, for comparing names."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def shunt_kva(y_pu: complex) -> complex:
    """The complex power that an admittance draws at 1 pu."""
    return KVA_PER_PU * y_pu.conjugate()
