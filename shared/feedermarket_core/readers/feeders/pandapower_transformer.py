"""The two-winding transformers of a pandapower network, in the positive and the zero sequence."""

import cmath
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from feedermarket_core.readers.feeders.frames import Row
from feedermarket_core.readers.feeders.network import ParsedBranch, ZeroSequence, shunt_kva

_TAPS = ("tap", "tap2")
_VECTOR_GROUP = re.compile(r"(d|yn?|zn?)(d|yn?|zn?|a)\d{0,2}")
_ZIGZAG_FACTOR = 2 / math.sqrt(3)


@dataclass(frozen=True)
class Transformer:
    """A row of the table `trafo`, between buses of the nominal voltages `high_kv` and `low_kv`."""

    row: Row
    high_kv: float
    low_kv: float
    has_tap_types: bool  # whether the file is of pandapower 3, in which a tap changer with no type has no effect

    def ineffective_taps(self) -> Iterator[str]:
        """For each tap changer that is off neutral but has no type, the name of the column that lacks the type."""
        return (f"{tap}_changer_type" for tap in _TAPS if self._tap_steps(tap) and not self._tap_kind(tap))

    def branch(self, near: str, far: str, by_phase: bool) -> ParsedBranch:
        """pandapower's T model, converted to its equivalent π."""
        row = self.row
        high, low = self._winding_pu("hv", self.high_kv), self._winding_pu("lv", self.low_kv)
        mva = row.positive("sn_mva")
        count = row.positive("parallel", 1)
        vk, vkr = row.number("vk_percent"), row.number("vkr_percent")
        z_pu = self._leakage("vk_percent", vk, vkr) * abs(low) ** 2 / (mva * count)
        iron_mw = row.number("pfe_kw", 0) / 1e3
        no_load_mva = row.number("i0_percent", 0) / 100 * mva
        y_pu = complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0))) * count / abs(low) ** 2
        r_share, x_share = (row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
        ratio = abs(low / high)
        z_pu, near_kva, far_kva = _as_pi(z_pu, complex(r_share * z_pu.real, x_share * z_pu.imag), y_pu)
        branch = ParsedBranch(
            row.name,
            near,
            far,
            complex(max(z_pu.real, 0), z_pu.imag),  # with no copper losses, round-off can make it negative
            ratio,
            limit_kva=1e3 * mva * count * row.positive("df", 1),
            near_shunt_kva=ratio**2 * near_kva,
            far_shunt_kva=far_kva,
            shift_degrees=row.number("shift_degree", 0) + math.degrees(cmath.phase(high / low)),
            is_transformer=True,
        )
        if not by_phase:
            return branch
        zero_leakage = self._leakage(
            "vk0_percent", row.number("vk0_percent", 0) or vk, row.number("vkr0_percent", 0) or vkr
        )
        return replace(branch, zero=self._zero_sequence(zero_leakage * abs(low) ** 2 / (mva * count), ratio))

    def windings(self) -> tuple[str, str] | None:
        """The connections of the high and the low side, such as `d` and `yn`. None if the file does not say."""
        if not (group := self.row.text("vector_group")):
            return None
        if (match := _VECTOR_GROUP.fullmatch(group.lower())) is None:
            self.row.fail(f"vector_group is {group[:60]!r}, not one such as Dyn, YNyn or Yzn.")
        return match[1], match[1] if match[2] == "a" else match[2]

    def _leakage(self, column: str, vk_percent: float, vkr_percent: float) -> complex:
        """The leakage impedance in pu of the transformer's own rating. `column` names `vk_percent` in an error."""
        vk, vkr = vk_percent / 100, vkr_percent / 100
        if not 0 <= vkr <= vk:
            resistive = column.replace("vk", "vkr")
            self.row.fail(f"{resistive} is {vkr_percent:g}, which is not between 0 and {column} ({vk_percent:g}).")
        return complex(vkr, math.sqrt(vk**2 - vkr**2))

    def _zero_sequence(self, z_pu: complex, ratio: float) -> ZeroSequence | None:
        """The zero-sequence model, from a T model of the leakage impedance `z_pu`. None if the file has no data for it.

        An arm of the T ends at its bus for an earthed wye, at the earth for a delta, and is open for any other winding.
        The magnetising branch is left out if the file does not give it.
        """
        row = self.row
        if (windings := self.windings()) is None and not row.number("vk0_percent", 0):
            return None
        high, low = windings or ("d", "yn")
        if not z_pu:
            row.fail("vk0_percent and vk_percent are 0. Phase by phase, a transformer needs an impedance.")
        if not 0 <= (share := row.number("si0_hv_partial", 0.9)) <= 1:
            row.fail(f"si0_hv_partial is {share:g}, which is not between 0 and 1.")
        z_high, z_low = share * z_pu, (1 - share) * z_pu
        magnetising_pu = abs(z_pu) * row.size("mag0_percent", 0) / 100
        y_pu = cmath.rect(1 / magnetising_pu, -math.atan2(1, row.size("mag0_rx", 0))) if magnetising_pu else 0j
        earthing_ohm = 3 * complex(row.size("rn_ohm", 0), row.size("xn_ohm", 0))
        high_earthing_pu = earthing_ohm * (ratio / self.high_kv) ** 2 if high.endswith("n") else 0j
        low_earthing_pu = 0j if high.endswith("n") else earthing_ohm / self.low_kv**2
        if (high, low) == ("yn", "yn"):
            series_pu, near_kva, far_kva = _as_pi(z_pu + high_earthing_pu, z_high + high_earthing_pu, y_pu)
            return ZeroSequence(series_pu, ratio**2 * near_kva, far_kva)

        def to_earth_pu(winding: str, other: str, z_own: complex, z_other: complex) -> complex | None:
            if winding == "zn" and y_pu:
                series_pu = z_pu + z_own * z_other * y_pu
                return 1 / (_ZIGZAG_FACTOR * y_pu * (z_other + z_own / (1 + z_own * y_pu)) / series_pu)
            if winding == "zn":
                return z_pu
            if winding == "yn" and other == "d":
                return z_own + z_other / (1 + z_other * y_pu)
            return z_own + 1 / y_pu if winding == "yn" and y_pu else None

        high_pu = z_high if high == "zn" else to_earth_pu(high, low, z_high, z_low)
        low_pu = to_earth_pu(low, high, z_low, z_high)
        return ZeroSequence.blocked(
            None if high_pu is None else (high_pu + high_earthing_pu) / ratio**2,
            None if low_pu is None else low_pu + low_earthing_pu,
        )

    def _winding_pu(self, side: str, bus_kv: float) -> complex:
        """A winding's voltage at its taps, in pu of its bus."""
        rated_pu = self.row.positive(f"vn_{side}_kv") / bus_kv
        return rated_pu * self._tap_factor("tap", side) * self._tap_factor("tap2", side)

    def _tap_steps(self, tap: str) -> float:
        row = self.row
        if row.get(f"{tap}_pos") is None or row.get(f"{tap}_neutral") is None:
            return 0.0
        return row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")

    def _tap_kind(self, tap: str) -> str:
        row = self.row
        if f"{tap}_changer_type" in row.cells:
            return kind if (kind := row.get(f"{tap}_changer_type")) in ("Ratio", "Symmetrical", "Ideal") else ""
        if f"{tap}_phase_shifter" not in row.cells and (self.has_tap_types or "tap_changer_type" in row.cells):
            return ""
        return "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"

    def _tap_factor(self, tap: str, side: str) -> complex:
        """The complex factor by which a tap changer multiplies the rated voltage of one side."""
        row, steps, kind = self.row, self._tap_steps(tap), self._tap_kind(tap)
        if not steps or not kind or row.get(f"{tap}_side") != side:
            return 1
        size = row.number(f"{tap}_step_percent", 0) / 100
        angle = math.radians(row.number(f"{tap}_step_degree", 0))
        if kind == "Ideal":
            return cmath.rect(1, steps * angle or 2 * math.asin(max(-1, min(steps * size / 2, 1))))
        return 1 + cmath.rect(steps * size, angle)


def _as_pi(z_pu: complex, z_high: complex, y_pu: complex) -> tuple[complex, complex, complex]:
    """Convert a T model to a π model: its series impedance, and its two shunts in kVA.

    The T has the total series impedance `z_pu`, of which `z_high` lies before the shunt admittance `y_pu`.
    """
    z_low = z_pu - z_high
    z_pu += z_high * z_low * y_pu
    if not z_pu:
        return z_pu, shunt_kva(y_pu), 0j
    return z_pu, shunt_kva(y_pu * (z_low / z_pu)), shunt_kva(y_pu * z_high / z_pu)
