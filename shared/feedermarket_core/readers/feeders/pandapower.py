"""Read a pandapower network from JSON, with the element models of pandapower's power flows."""

import cmath
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.sequence import DELTA, WYE
from feedermarket_core.readers.feeders.frames import Frames, Row
from feedermarket_core.readers.feeders.network import (
    DeviceKind,
    ParsedBranch,
    ParsedDevice,
    ParsedNetwork,
    Phases,
    Source,
    ZeroSequence,
    shunt_kva,
)
from feedermarket_core.readers.feeders.pandapower_transformer import Transformer

_SWITCH_R_OVER_X = 2.0  # pandapower's default
_VOLTAGE_FACTOR = 1.1  # c of IEC 60909, with which pandapower turns a short-circuit power into an impedance
_ZERO_COLUMNS = {"line": ("r0_ohm_per_km", "x0_ohm_per_km"), "trafo": ("vk0_percent",)}
_SOLAR = re.compile(r"(?<![a-z])(pv(?![b-z])|solar|photovolt)", re.IGNORECASE)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NO_ELEMENTS = ("res_", "_", "profiles", "measurement", "bus_", "line_geodata")  # prefixes of tables' names
_IN_WORDS = {"trafo3w": "a three-winding transformer", "xward": "a second source", "dcline": "a DC line"}


def read_pandapower(path: Path, phases: Phases = "balanced") -> ParsedNetwork:
    frames = Frames(path)
    return _Reader(frames, phases == "each" or (phases == "auto" and _has_zero_sequence(frames))).read()


def _has_zero_sequence(frames: Frames) -> bool:
    tables = _ZERO_COLUMNS.items()
    return any(row.get(column) for table, columns in tables for row in frames.rows(table) for column in columns)


class _Reader:
    """Converts the tables of a pandapower network, one after another, into a `ParsedNetwork`."""

    def __init__(self, frames: Frames, by_phase: bool) -> None:
        self.frames = frames
        self.network = ParsedNetwork("pandapower", [frames.path], by_phase=by_phase)
        self._unread = dict.fromkeys(name for name in frames.tables if not name.startswith(_NO_ELEMENTS))
        self._buses_out_of_service: set[str] = set()
        self._open_ends: set[tuple[str, str, str]] = set()  # the kind of element, its index and the bus

    def read(self) -> ParsedNetwork:
        self._buses()
        self._switches()
        self._lines()
        self._transformers()
        self._impedances()
        self._sources()
        self._loads()
        self._generation()
        self._shunts()
        self._other_tables()
        return self.network

    def _rows(self, table: str) -> list[Row]:
        self._unread.pop(table, None)
        return self.frames.rows(table)

    def _in_service(self, table: str) -> Iterator[Row]:
        for row in self._rows(table):
            if row.flag("in_service", True):
                yield row
            else:
                self.network.opened.append(row.name)

    def _bus(self, row: Row, column: str = "bus") -> str:
        if (bus := row.reference(column)) not in self.network.kv:
            row.fail(f"{column} is {bus}, which is not in the table of buses.")
        return bus

    def _is_closed(self, kind: str, row: Row, bus: str) -> bool:
        return bus not in self._buses_out_of_service and (kind, row.index, bus) not in self._open_ends

    def _buses(self) -> None:
        buses = self._rows("bus")
        for row in buses:
            self.network.kv[row.index] = row.positive("vn_kv")
            if not row.flag("in_service", True):
                self._buses_out_of_service.add(row.index)
        for row in (*self.frames.rows("bus_geodata"), *buses):
            if position := _position(row):
                self.network.positions[row.index] = position
        self.network.notes.append("Nodes are named by their index in the table of buses.")

    def _switches(self) -> None:
        for row in self._rows("switch"):
            bus = self._bus(row)
            closed = row.flag("closed", True)
            if row.get("et") not in ("b", "l", "t", "t3"):
                row.fail(f"et is {repr(row.get('et'))[:60]}, not b, l, t or t3.")
            if row.get("et") == "b":
                other = self._bus(row, "element")
                kv = self.network.kv[bus]
                z_pu = cmath.rect(row.number("z_ohm", 0) / kv**2, math.atan(1 / _SWITCH_R_OVER_X))
                closed &= self._buses_out_of_service.isdisjoint((bus, other))
                branch = ParsedBranch(
                    row.name, bus, other, z_pu, limit_kva=_rating_kva(row, "in_ka", kv), zero=ZeroSequence(z_pu)
                )
                self.network.add(branch, closed, closed)
            elif not closed:
                self._open_ends.add((row.get("et"), row.reference("element"), bus))

    def _lines(self) -> None:
        settings = Row(self.frames.path, "the", "network", {"f_hz": self.frames.setting("f_hz")})
        omega = 2 * math.pi * settings.positive("f_hz", 50)
        for row in self._in_service("line"):
            near, far = self._bus(row, "from_bus"), self._bus(row, "to_bus")
            kv = self.network.kv[near]
            z_pu, half_charging = _line_model(row, kv, omega)
            limit_kva = _rating_kva(row, "max_i_ka", kv * row.positive("parallel", 1) * row.positive("df", 1))
            branch = ParsedBranch(row.name, near, far, z_pu, 1.0, limit_kva, half_charging, half_charging)
            if self.network.by_phase and any(row.size(column, 0) for column in _ZERO_COLUMNS["line"]):
                z_pu, half_charging = _line_model(row, kv, omega, "0")
                branch = replace(branch, zero=ZeroSequence(z_pu, half_charging, half_charging))
            self.network.add(branch, self._is_closed("l", row, near), self._is_closed("l", row, far))

    def _transformers(self) -> None:
        ineffective_taps: dict[str, list[str]] = {}  # by the column that they lack
        ungrouped = []
        version = str(self.frames.setting("format_version") or self.frames.setting("version"))
        has_tap_types = re.match(r"([3-9]|[1-9][0-9]+)\.", version) is not None
        for row in self._in_service("trafo"):
            near, far = self._bus(row, "hv_bus"), self._bus(row, "lv_bus")
            if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
                fault = (
                    f"{row.name}, from bus {near} to {far}, takes its values from a table by tap, which is not read."
                )
                self.network.unsupported.append((near, f"{fault} Put the values at its tap in its own columns."))
            if not self._buses_out_of_service.isdisjoint((near, far)):
                self.network.opened.append(row.name)
                continue
            transformer = Transformer(row, self.network.kv[near], self.network.kv[far], has_tap_types)
            for column in transformer.ineffective_taps():
                ineffective_taps.setdefault(column, []).append(row.name)
            branch = transformer.branch(near, far, self.network.by_phase)
            if branch.zero and transformer.windings() is None:
                ungrouped.append(row.name)
            self.network.add(branch, self._is_closed("t", row, near), self._is_closed("t", row, far))
        for column, names in ineffective_taps.items():
            self.network.note(f"Taps with no {column} have no effect, as in pandapower", names)
        self.network.note("Transformers with no vector_group are taken as Dyn", ungrouped)

    def _impedances(self) -> None:
        for row in self._in_service("impedance"):
            near, far = self._bus(row, "from_bus"), self._bus(row, "to_bus")
            z_pu, near_kva, far_kva = self._impedance_model(row, near, far)
            branch = ParsedBranch(row.name, near, far, z_pu, 1.0, None, near_kva, far_kva)
            if self.network.by_phase and (row.size("rft0_pu", 0) or row.size("xft0_pu", 0)):
                branch = replace(branch, zero=ZeroSequence(*self._impedance_model(row, near, far, "0")))
            closed = self._buses_out_of_service.isdisjoint((near, far))
            self.network.add(branch, closed, closed)

    def _impedance_model(self, row: Row, near: str, far: str, mark: str = "") -> tuple[complex, complex, complex]:
        """The series impedance in pu and the two shunts' kVA. `mark` is "0" for the zero sequence's columns."""
        mva = row.positive("sn_mva")
        z_pu, back = (
            complex(row.number(f"r{way}{mark}_pu"), row.number(f"x{way}{mark}_pu")) / mva for way in ("ft", "tf")
        )
        if not cmath.isclose(z_pu, back):
            fault = f"{row.name}, from bus {near} to {far}, differs by direction, which is not modelled."
            self.network.unsupported += [(near, fault), (far, fault)]
        at_near, at_far = (
            complex(row.number(f"g{end}{mark}_pu", 0), row.number(f"b{end}{mark}_pu", 0)) for end in "ft"
        )
        return z_pu, shunt_kva(mva * at_near), shunt_kva(mva * at_far)

    def _sources(self) -> None:
        for row in (*self._in_service("ext_grid"), *self._in_service("gen")):
            if (bus := self._bus(row)) in self._buses_out_of_service:
                self.network.opened.append(row.name)
            elif row.table == "ext_grid" or row.flag("slack"):
                impedances_pu = _grid_impedances_pu(row) if self.network.by_phase else (0j, 0j)
                self.network.sources.append(Source(row.name, bus, row.number("vm_pu"), *impedances_pu))
            else:
                fault = f"{row.name} holds the voltage of bus {bus}, and so is a second source."
                self.network.unsupported.append((bus, f"{fault} Make it an sgen to keep its output fixed."))
        if self.network.by_phase:
            stiff = (source.name for source in self.network.sources if not source.negative_z_pu)
            self.network.note("Sources with no s_sc_max_mva hold all three phases at their voltage", stiff)

    def _loads(self) -> None:
        loads, unbalanced = list(self._in_service("load")), list(self._in_service("asymmetric_load"))
        for row in (*loads, *unbalanced):
            self._add_device(row, "load", _power_kva(row))
        for row in self._in_service("motor"):
            shaft_kw = 1e3 * row.number("pn_mech_mw") * row.number("loading_percent", 100) * row.number("scaling", 1)
            kw = shaft_kw / row.positive("efficiency_percent", 100)
            cos_phi = row.positive("cos_phi")
            if cos_phi > 1:
                row.fail(f"cos_phi is {cos_phi:g}, which is above 1.")
            self._add_device(row, "load", complex(kw, abs(kw) * math.tan(math.acos(cos_phi))))
        varying = (row.name for row in loads if any(row.number(c, 0) for c in row.cells if c.startswith("const_")))
        self.network.note("Loads that vary with voltage are taken as constant power", varying)
        if not self.network.by_phase:
            self.network.note("Loads that are spread evenly over the phases", (row.name for row in unbalanced))

    def _generation(self) -> None:
        fixed = []
        for row in (*self._in_service("sgen"), *self._in_service("asymmetric_sgen")):
            self._add_device(row, "solar" if _is_solar(row) else "generator", _power_kva(row))
            fixed.append(row.name)
        for row in self._in_service("storage"):
            self._add_device(row, "storage", _power_kva(row))
            fixed.append(row.name)
        for row in self._in_service("ward"):
            self._add_device(row, "generator", row.power_kva("ps_mw", "qs_mvar"))
            self.network.shunts.append((self._bus(row), row.power_kva("pz_mw", "qz_mvar")))
            fixed.append(row.name)
        if self.network.by_phase:
            self.network.note("Taken as solar", (d.label for d in self.network.devices if d.kind == "solar"))
        else:
            self.network.note("Kept at constant power, balanced", fixed)

    def _add_device(self, row: Row, kind: DeviceKind, kva: complex) -> None:
        phases = DELTA if row.text("type").lower() == "delta" else WYE
        device = ParsedDevice(row.name, kind, self._bus(row), kva, phases, row.text("name"))
        is_asymmetric = row.table.startswith("asymmetric")
        self.network.may_be_unbalanced |= is_asymmetric
        self.network.add_device(device, _by_port(row, device) if is_asymmetric else None)

    def _shunts(self) -> None:
        for row in self._in_service("shunt"):
            bus = self._bus(row)
            if row.flag("step_dependency_table"):
                fault = f"{row.name} at bus {bus} takes its values from a table by step, which is not read."
                self.network.unsupported.append((bus, f"{fault} Put the values of one step in its own columns."))
            scale = row.number("step", 1) * (self.network.kv[bus] / row.positive("vn_kv", self.network.kv[bus])) ** 2
            self.network.shunts.append((bus, scale * row.power_kva("p_mw", "q_mvar")))

    def _other_tables(self) -> None:
        """Refuse any other element in service at a supplied bus, as it may carry power. Note what is ignored."""
        controllers = [row.name for row in self._in_service("controller")]
        self.network.note("Controllers are not run, so taps and powers are as saved", controllers)
        ignored = []
        for table in list(self._unread):
            for row in self._in_service(table):
                buses = [row.reference(column) for column in _BUS_COLUMNS if row.get(column) is not None]
                if not buses or "in_service" not in row.cells:
                    ignored.append(table)
                    continue
                what = _IN_WORDS.get(table, "of a kind that is not modelled")
                fault = f"{row.name} at bus {', '.join(buses)} is {what}. Replace it, or take it out of service."
                self.network.unsupported += [(bus, fault) for bus in buses]
        self.network.note("Tables that are not read", ignored)
        if isinstance(options := self.frames.setting("user_pf_options"), dict):
            self.network.note("Power flow options that are not applied", options)


def _line_model(row: Row, kv: float, omega: float, mark: str = "") -> tuple[complex, complex]:
    """A line's series impedance in pu, and each end's shunt in kVA. `mark` is "0" for the zero sequence's columns."""
    km, count = row.number("length_km"), row.positive("parallel", 1)
    number = row.size if mark else row.number
    z_ohm = km / count * complex(number(f"r{mark}_ohm_per_km"), number(f"x{mark}_ohm_per_km"))
    y_per_km = complex(1e-6 * number(f"g{mark}_us_per_km", 0), 1e-9 * omega * number(f"c{mark}_nf_per_km", 0))
    return z_ohm / kv**2, shunt_kva(y_per_km * km * count * kv**2 / 2)


def _grid_impedances_pu(row: Row) -> tuple[complex, complex]:
    """An external grid's zero- and negative-sequence impedances, from its short-circuit power. Both 0 without one."""
    if row.get("s_sc_max_mva") in (None, math.inf):
        return 0j, 0j
    r_over_x = row.size("rx_max", 0.1)
    z_pu = cmath.rect(_VOLTAGE_FACTOR / row.positive("s_sc_max_mva"), math.atan2(1, r_over_x))
    return row.size("x0x_max", 1) * z_pu.imag * complex(row.size("r0x0_max", r_over_x), 1), z_pu


def _drawn_scale(row: Row) -> float:
    """The factor that converts a row's powers to drawn power: its `scaling`, negated for a generator."""
    return (-1 if row.table.endswith("sgen") else 1) * row.number("scaling", 1)


def _power_kva(row: Row) -> complex:
    phases = ("_a", "_b", "_c") if row.table.startswith("asymmetric") else ("",)
    return _drawn_scale(row) * sum(row.power_kva(f"p{phase}_mw", f"q{phase}_mvar") for phase in phases)


def _by_port(row: Row, device: ParsedDevice) -> list[ParsedDevice]:
    return device.by_port([row.power_kva(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in PHASES], _drawn_scale(row))


def _is_solar(row: Row) -> bool:
    """Whether a generator's type says that it is solar. If the type is blank, wye or delta, its name decides."""
    if row.text("type").lower() in ("", "wye", "delta"):
        return _SOLAR.search(row.text("name")) is not None
    return any(_SOLAR.search(row.text(column)) for column in ("type", "profile"))


def _rating_kva(row: Row, column: str, kv: float) -> float | None:
    """The three-phase rating of a current in kA. None where the cell is empty, zero or infinite."""
    if row.get(column) == math.inf:
        return None
    return 1e3 * math.sqrt(3) * kv * row.number(column, 0) or None


def _position(row: Row) -> tuple[float, float] | None:
    """A bus's coordinates, or None unless they are one point: a busbar may be drawn as a line."""
    try:
        geo = json.loads(geo) if isinstance(geo := row.get("geo"), str) else geo
        x, y = map(float, geo["coordinates"][:2] if geo else (row.get("x"), row.get("y")))
    except (KeyError, RecursionError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None
