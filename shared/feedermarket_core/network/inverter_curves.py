"""What solar inverters put out at given voltages. Arrays are over I inverters and X independent cases."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.network.inverter import HomeInverters, Inverter, home_inverter


@dataclass(frozen=True)
class InverterOutput:
    """The reactive power of some inverters, and the solar that they lose."""

    q_kvar: Floats
    volt_watt_kw: Floats  # what Volt-Watt takes of the solar that the rating leaves
    rating_kw: Floats  # the solar that does not fit in the rating, beside the reactive power
    settings: Floats = field(default_factory=lambda: np.zeros(0))  # [C]: where a power flow left the network's controls

    @classmethod
    def zero(cls, count: int) -> "InverterOutput":
        """Of so many inverters that have no reactive power and lose no solar."""
        return cls(*np.zeros((3, count)))

    @property
    def cut_kw(self) -> Floats:
        """The solar that they do not deliver."""
        return self.volt_watt_kw + self.rating_kw

    @property
    def change_kva(self) -> Phasors:
        """What they inject, less the solar that they are given."""
        return 1j * self.q_kvar - self.cut_kw


class _Curves:
    """One curve, or none, for each inverter."""

    def __init__(self, curves: Sequence[Sequence[tuple[float, float]]]) -> None:
        rows_of = defaultdict(list)
        for at, points in enumerate(curves):
            if points:
                rows_of[tuple(points)].append(at)
        self._distinct = [(np.array(rows), *np.array(points).T.copy()) for points, rows in rows_of.items()]
        self.is_on = np.array([bool(points) for points in curves], bool)[:, None]

    def at(self, volts: Floats) -> Floats:
        """[I, X], with 0 for an inverter that has no curve."""
        shares = np.zeros(volts.shape)
        for rows, at_volts, share in self._distinct:
            shares[rows] = np.interp(volts[rows], at_volts, share)
        return shares


class Inverters:
    """Some inverters, each at one of a network's connections, `connection` [I]."""

    def __init__(self, each: Sequence[Inverter], connection: Sequence[int] | Ints) -> None:
        self.each, self.connection = list(each), np.asarray(connection, np.int64)

        def column(values: Sequence[float | bool], kind: type = float) -> np.ndarray:
            return np.array(values, kind)[:, None]

        self.kva = column([one.kva for one in each])
        self._base_volts = column([one.base_volts for one in each])
        self._volt_var = _Curves([one.volt_var for one in each])
        self._volt_watt = _Curves([one.volt_watt for one in each])
        self._is_of_spare = column([one.volt_var_of == "spare" for one in each], bool)
        self._is_of_available = column([one.volt_watt_of == "available" for one in each], bool)
        self._full_kw = column([one.kva if isinstance(one.volt_watt_of, str) else one.volt_watt_of for one in each])
        self._most_absorbed_kvar = column([one.most_kvar[0] if one.most_kvar else one.kva for one in each])
        self._most_supplied_kvar = column([one.most_kvar[1] if one.most_kvar else one.kva for one in each])
        self._kvar, self._kvar_per_kw = column([one.kvar for one in each]), column([one.kvar_per_kw for one in each])
        self._keeps_active = column([one.priority == "active" for one in each], bool)
        self._keeps_factor = column([one.priority == "power_factor" for one in each], bool)
        self._is_off_without_sun = column([one.is_off_without_sun for one in each], bool)

    def __len__(self) -> int:
        return len(self.each)

    def __add__(self, other: "Inverters") -> "Inverters":
        return Inverters(self.each + other.each, np.append(self.connection, other.connection))

    def output(self, v_pu: Floats | None, solar_kw: Floats) -> InverterOutput:
        """[I, X] each, at the voltages and with the available solar [I, X]. With no voltages, the curves are off."""
        kva, p_kw = self.kva, solar_kw
        if v_pu is not None:
            volts = v_pu * self._base_volts
            most_kw = self._volt_watt.at(volts) * np.where(self._is_of_available, solar_kw, self._full_kw)
            p_kw = np.where(self._volt_watt.is_on, np.minimum(solar_kw, most_kw), solar_kw)
        spare_kvar = _rest_of(kva, p_kw)

        q_kvar = np.where(self._volt_var.is_on, 0.0, self._kvar + self._kvar_per_kw * p_kw)
        if v_pu is not None:
            share = self._volt_var.at(volts)
            most_kvar = np.where(share < 0, self._most_absorbed_kvar, self._most_supplied_kvar)
            q_kvar += share * np.where(self._is_of_spare, spare_kvar, most_kvar)
        q_kvar = np.clip(q_kvar, -self._most_absorbed_kvar, self._most_supplied_kvar)
        q_kvar[self._is_off_without_sun & (solar_kw <= 0)] = 0.0

        if self._keeps_factor.any():
            q_kvar = np.where(self._keeps_factor, q_kvar * kva / np.maximum(np.hypot(p_kw, q_kvar), kva), q_kvar)
        room_kvar = np.where(self._keeps_active, spare_kvar, kva)
        q_kvar = np.clip(q_kvar, -room_kvar, room_kvar)
        fitting_kw = np.minimum(solar_kw, _rest_of(kva, q_kvar))
        return InverterOutput(q_kvar, np.maximum(fitting_kw - p_kw, 0.0), solar_kw - fitting_kw)


class HomeCurves:
    """The inverters of those of a run's N aggregators that follow the curves. `connection` [N] is each one's."""

    def __init__(self, homes: HomeInverters | None, connection: Ints) -> None:
        each: list[Inverter] = []
        self.aggregator = np.flatnonzero(homes.kva if homes else [])  # [I]
        if homes:
            curves = homes.volt_var, homes.volt_watt
            each = [home_inverter(homes.kva[at], *curves, homes.base_volts[at]) for at in self.aggregator]
        self.inverters = Inverters(each, connection[self.aggregator])
        self.count = len(connection)

    def output(self, v_pu: Floats, solar_kw: Floats) -> InverterOutput:
        """[N] each, at the voltages of the inverters [I], and with each aggregator's planned solar [N]."""
        output = self.inverters.output(v_pu[:, None], solar_kw[self.aggregator, None])
        of_all = np.zeros((3, self.count))
        of_all[:, self.aggregator] = output.q_kvar[:, 0], output.volt_watt_kw[:, 0], output.rating_kw[:, 0]
        return InverterOutput(*of_all)


def _rest_of(kva: Floats, part: Floats) -> Floats:
    """What active power leaves of a rating for reactive power, or the other way round."""
    return np.sqrt(np.maximum(kva**2 - part**2, 0.0))
