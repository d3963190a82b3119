"""Read a pandapower network from JSON, with the element models of pandapower's balanced power flow."""

import cmath
import json
import math
from collections.abc import Iterator
from pathlib import Path

from feedermarket_core.readers.feeders.frames import Frames, Row
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedNetwork, Source, shunt_kva

_SWITCH_R_OVER_X = 2.0  # pandapower's default
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NO_ELEMENTS = ("res_", "_", "profiles", "measurement", "bus_", "line_geodata")  # prefixes of tables' names
_IN_WORDS = {"trafo3w": "a three-winding transformer", "xward": "a second source", "dcline": "a DC line"}


def read_pandapower(path: Path) -> ParsedNetwork:
    return _Reader(Frames(path)).read()


class _Reader:
    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.network = ParsedNetwork("pandapower", [frames.path])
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
                branch = ParsedBranch(row.name, bus, other, z_pu, limit_kva=_rating_kva(row, "in_ka", kv))
                self.network.add(branch, closed, closed)
            elif not closed:
                self._open_ends.add((row.get("et"), row.reference("element"), bus))

    def _lines(self) -> None:
        settings = Row(self.frames.path, "the", "network", {"f_hz": self.frames.setting("f_hz")})
        omega = 2 * math.pi * settings.positive("f_hz", 50)
        for row in self._in_service("line"):
            near, far = self._bus(row, "from_bus"), self._bus(row, "to_bus")
            kv = self.network.kv[near]
            km = row.number("length_km")
            count = row.positive("parallel", 1)
            z_ohm = km / count * complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
            y_per_km = complex(1e-6 * row.number("g_us_per_km", 0), 1e-9 * omega * row.number("c_nf_per_km", 0))
            half_charging = shunt_kva(y_per_km * km * count * kv**2 / 2)
            limit_kva = _rating_kva(row, "max_i_ka", kv * count * row.positive("df", 1))
            branch = ParsedBranch(row.name, near, far, z_ohm / kv**2, 1.0, limit_kva, half_charging, half_charging)
            self.network.add(branch, self._is_closed("l", row, near), self._is_closed("l", row, far))

    def _transformers(self) -> None:
        ineffective_taps = []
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
            ineffective_taps += [
                row.name for tap in ("tap", "tap2") if _tap_steps(row, tap) and not _tap_kind(row, tap)
            ]
            branch = _transformer(row, near, far, self.network.kv)
            self.network.add(branch, self._is_closed("t", row, near), self._is_closed("t", row, far))
        self.network.note("Taps with no tap_changer_type have no effect, as in pandapower", ineffective_taps)

    def _impedances(self) -> None:
        for row in self._in_service("impedance"):
            near, far = self._bus(row, "from_bus"), self._bus(row, "to_bus")
            mva = row.positive("sn_mva")
            z_pu, back = (complex(row.number(f"r{way}_pu"), row.number(f"x{way}_pu")) / mva for way in ("ft", "tf"))
            if not cmath.isclose(z_pu, back):
                fault = f"{row.name}, from bus {near} to {far}, differs by direction, which is not modelled."
                self.network.unsupported += [(near, fault), (far, fault)]
            at_near, at_far = (complex(row.number(f"g{end}_pu", 0), row.number(f"b{end}_pu", 0)) for end in "ft")
            branch = ParsedBranch(
                row.name, near, far, z_pu, 1.0, None, shunt_kva(mva * at_near), shunt_kva(mva * at_far)
            )
            closed = self._buses_out_of_service.isdisjoint((near, far))
            self.network.add(branch, closed, closed)

    def _sources(self) -> None:
        for row in (*self._in_service("ext_grid"), *self._in_service("gen")):
            if (bus := self._bus(row)) in self._buses_out_of_service:
                self.network.opened.append(row.name)
            elif row.table == "ext_grid" or row.flag("slack"):
                self.network.sources.append(Source(row.name, bus, row.number("vm_pu")))
            else:
                fault = f"{row.name} holds the voltage of bus {bus}, and so is a second source."
                self.network.unsupported.append((bus, f"{fault} Make it an sgen to keep its output fixed."))

    def _loads(self) -> None:
        loads, unbalanced = list(self._in_service("load")), list(self._in_service("asymmetric_load"))
        self.network.loads += [(self._bus(row), _power_kva(row)) for row in (*loads, *unbalanced)]
        for row in self._in_service("motor"):
            shaft_kw = 1e3 * row.number("pn_mech_mw") * row.number("loading_percent", 100) * row.number("scaling", 1)
            kw = shaft_kw / row.positive("efficiency_percent", 100)
            cos_phi = row.positive("cos_phi")
            if cos_phi > 1:
                row.fail(f"cos_phi is {cos_phi:g}, which is above 1.")
            self.network.loads.append((self._bus(row), complex(kw, abs(kw) * math.tan(math.acos(cos_phi)))))
        varying = (row.name for row in loads if any(row.number(c, 0) for c in row.cells if c.startswith("const_")))
        self.network.note("Loads that vary with voltage are taken as constant power", varying)
        self.network.note("Loads that are spread evenly over the phases", (row.name for row in unbalanced))

    def _generation(self) -> None:
        fixed = []
        for table, sign in (("sgen", -1), ("asymmetric_sgen", -1), ("storage", 1)):
            for row in self._in_service(table):
                self.network.fixed.append((self._bus(row), sign * _power_kva(row)))
                fixed.append(row.name)
        for row in self._in_service("ward"):
            self.network.fixed.append((self._bus(row), row.power_kva("ps_mw", "qs_mvar")))
            self.network.shunts.append((self._bus(row), row.power_kva("pz_mw", "qz_mvar")))
            fixed.append(row.name)
        self.network.note("Kept at constant power, balanced", fixed)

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


def _power_kva(row: Row) -> complex:
    phases = ("_a", "_b", "_c") if row.table.startswith("asymmetric") else ("",)
    return row.number("scaling", 1) * sum(row.power_kva(f"p{phase}_mw", f"q{phase}_mvar") for phase in phases)


def _rating_kva(row: Row, column: str, kv: float) -> float | None:
    return None if row.get(column) == math.inf else 1e3 * math.sqrt(3) * kv * row.number(column, 0) or None


def _position(row: Row) -> tuple[float, float] | None:
    """A bus's coordinates, or None unless they are one point: a busbar may be drawn as a line."""
    try:
        geo = json.loads(geo) if isinstance(geo := row.get("geo"), str) else geo
        x, y = map(float, geo["coordinates"][:2] if geo else (row.get("x"), row.get("y")))
    except (KeyError, RecursionError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def _tap_steps(row: Row, tap: str) -> float:
    if row.get(f"{tap}_pos") is None or row.get(f"{tap}_neutral") is None:
        return 0.0
    return row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")


def _tap_kind(row: Row, tap: str) -> str:
    if f"{tap}_changer_type" not in row.cells:  # before pandapower 3
        return "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    return kind if (kind := row.get(f"{tap}_changer_type")) in ("Ratio", "Symmetrical", "Ideal") else ""


def _tap_factor(row: Row, tap: str, side: str) -> complex:
    """The complex factor by which a tap changer multiplies the rated voltage of one side."""
    steps, kind = _tap_steps(row, tap), _tap_kind(row, tap)
    if not steps or not kind or row.get(f"{tap}_side") != side:
        return 1
    size = row.number(f"{tap}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", 0))
    if kind == "Ideal":
        return cmath.rect(1, steps * angle or 2 * math.asin(max(-1, min(steps * size / 2, 1))))
    return 1 + cmath.rect(steps * size, angle)


def _transformer(row: Row, near: str, far: str, kv: dict[str, float]) -> ParsedBranch:
    """A two-winding transformer: pandapower's T model, converted to its equivalent π."""
    high, low = (
        row.positive(f"vn_{side}_kv") / kv[bus] * _tap_factor(row, "tap", side) * _tap_factor(row, "tap2", side)
        for side, bus in (("hv", near), ("lv", far))
    )
    mva = row.positive("sn_mva")
    count = row.positive("parallel", 1)
    vk, vkr = row.number("vk_percent") / 100, row.number("vkr_percent") / 100
    if not 0 <= vkr <= vk:
        row.fail(f"vkr_percent is {100 * vkr:g}, which is not between 0 and vk_percent ({100 * vk:g}).")
    z_pu = complex(vkr, math.sqrt(vk**2 - vkr**2)) * abs(low) ** 2 / (mva * count)
    iron_mw = row.number("pfe_kw", 0) / 1e3
    no_load_mva = row.number("i0_percent", 0) / 100 * mva
    y_pu = complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0))) * count / abs(low) ** 2
    r_share, x_share = (row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    z_high = complex(r_share * z_pu.real, x_share * z_pu.imag)
    z_low = z_pu - z_high
    ratio = abs(low / high)
    z_pu += z_high * z_low * y_pu
    return ParsedBranch(
        row.name,
        near,
        far,
        complex(max(z_pu.real, 0), z_pu.imag),  # with no copper losses, round-off can make it negative
        ratio,
        limit_kva=1e3 * mva * count * row.positive("df", 1),
        near_shunt_kva=ratio**2 * shunt_kva(y_pu * (z_low / z_pu if z_pu else 1)),
        far_shunt_kva=shunt_kva(y_pu * z_high / z_pu) if z_pu else 0j,
        shift_degrees=row.number("shift_degree", 0) + math.degrees(cmath.phase(high / low)),
    )
