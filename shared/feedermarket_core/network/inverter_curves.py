"""What solar inverters put out at given voltages. Arrays are over I inverters and X independent cases."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, Phasors, contiguous
from feedermarket_core.network.inverter import HomeInverters, Inverter, home_inverter

MOST_CURVE_ITERATIONS = 2000  # of a power flow in which inverters follow their curves


@dataclass(frozen=True)
class InverterOutput:
    """The reactive power of some inverters, and the solar that they lose."""

    q_kvar: Floats
    volt_watt_kw: Floats  # what Volt-Watt takes of the solar that the rating leaves
    rating_kw: Floats  # the solar that does not fit in the rating, beside the reactive power
    settings: Floats = field(default_factory=lambda: np.zeros(0))  # [C]: where a power flow left the network's controls

    @classmethod
    def zero(cls, count: int) -> "InverterOutput":
        """The output of `count` inverters that have no reactive power and curtail no solar."""
        return cls(*np.zeros((3, count)))

    @property
    def cut_kw(self) -> Floats:
        """The curtailed solar, from Volt-Watt and the rating together."""
        return self.volt_watt_kw + self.rating_kw

    @property
    def change_kva(self) -> Phasors:
        """The inverters' injection less their available solar, as kW + i kvar."""
        return 1j * self.q_kvar - self.cut_kw


_NUMBERS = ("kva", "base_volts", "full_kw", "most_absorbed_kvar", "most_supplied_kvar", "kvar", "kvar_per_kw")
_FLAGS = (
    *("has_volt_var", "has_volt_watt", "is_of_spare", "is_of_available"),
    *("keeps_active", "keeps_factor", "is_off_without_sun"),
)
_SETTINGS = np.dtype([(name, float) for name in _NUMBERS] + [(name, bool) for name in _FLAGS], align=True)


def _settings_of(one: Inverter) -> tuple[float | bool, ...]:
    full_kw = one.kva if isinstance(one.volt_watt_of, str) else one.volt_watt_of
    return (
        *(one.kva, one.base_volts, full_kw, *(one.most_kvar or (one.kva, one.kva)), one.kvar, one.kvar_per_kw),
        *(bool(one.volt_var), bool(one.volt_watt), one.volt_var_of == "spare", one.volt_watt_of == "available"),
        *(one.priority == "active", one.priority == "power_factor", one.is_off_without_sun),
    )


class Inverters:
    """A set of I inverters as arrays. `connection` [I] gives each one's connection in the network.

    `settings` [I] and `curves` [I, 2, points, 2] are the form that compiled code takes. An inverter's two curves are
    Volt-VAr and Volt-Watt, and each point is (volts, share of the rating). A short curve is padded with its last point.
    """

    def __init__(self, each: Sequence[Inverter], connection: Sequence[int] | Ints) -> None:
        self.each, self.connection = list(each), np.asarray(connection, np.int64)
        self.settings = np.array([_settings_of(one) for one in each], _SETTINGS)
        self.kva = np.array([one.kva for one in each], float)[:, None]
        curves = [list(points or [(0.0, 0.0)]) for one in each for points in (one.volt_var, one.volt_watt)]
        most = max(map(len, curves), default=1)
        padded = [points + points[-1:] * (most - len(points)) for points in curves]
        self.curves = np.array(padded, float).reshape(len(each), 2, most, 2)

    def __len__(self) -> int:
        return len(self.each)

    def __add__(self, other: "Inverters") -> "Inverters":
        return Inverters(self.each + other.each, np.append(self.connection, other.connection))

    def output(self, v_pu: Floats | None, solar_kw: Floats) -> InverterOutput:
        """The output [I, X] at the given voltages and available solar [I, X]. If `v_pu` is None, the curves are off."""
        if not self.each:
            return InverterOutput(*np.zeros((3, *solar_kw.shape)))
        from feedermarket_core.network.inverter_output import outputs  # slow to import

        at_pu, solar_kw = map(contiguous, np.broadcast_arrays(0.0 if v_pu is None else v_pu, solar_kw))
        return InverterOutput(*outputs(self.settings, self.curves, at_pu, solar_kw, v_pu is not None))


class HomeCurves:
    """The inverters of those aggregators that follow Volt-VAr or Volt-Watt curves.

    `connection` [N] gives the connection of each of the run's N aggregators, whether it follows curves or not.
    """

    def __init__(self, homes: HomeInverters | None, connection: Ints) -> None:
        each: list[Inverter] = []
        self.aggregator = np.flatnonzero(homes.kva if homes else [])  # [I]
        if homes:
            curves = homes.volt_var, homes.volt_watt
            each = [home_inverter(homes.kva[at], *curves, homes.base_volts[at]) for at in self.aggregator]
        self.inverters = Inverters(each, connection[self.aggregator])
        self.count = len(connection)

    def output(self, v_pu: Floats, solar_kw: Floats) -> InverterOutput:
        """Each aggregator's output [N], from the inverters' voltages [I] and the aggregators' planned solar [N]."""
        output = self.inverters.output(v_pu[:, None], solar_kw[self.aggregator, None])
        of_all = np.zeros((3, self.count))
        of_all[:, self.aggregator] = output.q_kvar[:, 0], output.volt_watt_kw[:, 0], output.rating_kw[:, 0]
        return InverterOutput(*of_all)
