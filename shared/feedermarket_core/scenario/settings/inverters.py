"""The settings of the homes' solar inverters."""

from itertools import pairwise
from math import log
from statistics import median
from typing import Literal, Self

from pydantic import field_validator, model_validator

from feedermarket_core.base.validation import Checked, Positive
from feedermarket_core.network.inverter import VoltVar, VoltWatt
from feedermarket_core.scenario.settings.kinds import Share

Points = list[tuple[float, float]]

# Volt-VAr and Volt-Watt. Australia A is that of AS/NZS 4777.2:2020.
_BUILT_IN: dict[str, tuple[Points, Points]] = {
    "none": ([], []),
    "australia_a": ([(207.0, 0.44), (220.0, 0.0), (240.0, 0.0), (258.0, -0.6)], [(253.0, 1.0), (260.0, 0.2)]),
}

USUAL_VOLTS = 230.0

_NOMINAL_VOLTS = (120.0, USUAL_VOLTS, 277.0)  # from phase to neutral, for which a curve may be written
_MIDDLE_PU = 1.07  # about where the middle point of a curve lies
_LEAST_GAP_VOLTS = 0.1
_LEAST_TOP_VOLTS = 115.0  # a curve that ends below this is in pu or in percent


def _written_for(points: Points) -> float:
    """The nominal voltage that a curve is nearest to."""
    middle_volts = median(volts for volts, _ in points)
    return min(_NOMINAL_VOLTS, key=lambda nominal: abs(log(middle_volts / (_MIDDLE_PU * nominal))))


class InverterSettings(Checked):
    """The homes' solar inverters. Those that trade no reactive power follow any Volt-VAr and Volt-Watt curves."""

    kva_per_kwp: Positive | None = None
    """An inverter's rating for each kWp of its solar (kVA). Unset, it is 1 where there are curves, and otherwise
    inverters have no rating."""

    reactive_share: Share = 0.6
    """The most reactive power that an inverter trades (share of its rating). fleet.reactive_kvar limits it too."""

    curves: Literal["none", "australia_a"] = "none"
    """Built-in Volt-VAr and Volt-Watt curves: "none", or "australia_a" of AS/NZS 4777.2:2020."""

    volt_var: VoltVar | None = None
    """Your own Volt-VAr curve, as points of [volts, reactive power as a share of the rating], such as [[207, 0.44],
    [220, 0], [240, 0], [258, -0.6]]. Supplying is positive. [] turns it off. Unset, that of `curves`."""

    volt_watt: VoltWatt | None = None
    """Your own Volt-Watt curve, as points of [volts, highest active power as a share of the rating], such as [[253, 1],
    [260, 0.2]]. [] turns it off. Unset, that of `curves`."""

    @field_validator("volt_var", "volt_watt")
    @classmethod
    def _is_in_volts(cls, points: Points | None) -> Points | None:
        if points and points[-1][0] < _LEAST_TOP_VOLTS:
            raise ValueError(
                f"its voltages end at {points[-1][0]:g}, as if in pu or in percent. Give volts from a phase to "
                f"neutral, with {USUAL_VOLTS:g} for 1 pu."
            )
        return points

    @field_validator("volt_var", "volt_watt")
    @classmethod
    def _has_no_step(cls, points: Points | None) -> Points | None:
        for (lower_volts, _), (upper_volts, _) in pairwise(points or []):
            if upper_volts - lower_volts < _LEAST_GAP_VOLTS - 1e-9:
                raise ValueError(
                    f"its points at {lower_volts:g} and {upper_volts:g} V make a step, on which inverters do not come "
                    f"to rest. Keep them at least {_LEAST_GAP_VOLTS:g} V apart."
                )
        return points

    @model_validator(mode="after")
    def _curves_agree(self) -> Self:
        volt_var, volt_watt = self.curves_in_use()
        if volt_var and volt_watt and _written_for(volt_var) != _written_for(volt_watt):
            raise ValueError(
                f"volt_var is for a supply of about {_written_for(volt_var):g} V, but volt_watt for one of about "
                f"{_written_for(volt_watt):g} V. Give both in volts from a phase to neutral."
            )
        return self

    @property
    def has_ratings(self) -> bool:
        """Whether these settings give every inverter a rating in kVA."""
        return bool(self.kva_per_kwp) or any(self.curves_in_use())

    def nominal_volts(self) -> float:
        """The supply voltage that the curves are written for."""
        return next((_written_for(points) for points in self.curves_in_use() if points), USUAL_VOLTS)

    def curves_in_use(self) -> tuple[Points, Points]:
        """Volt-VAr and Volt-Watt. One that is off has no points."""
        volt_var, volt_watt = _BUILT_IN[self.curves]
        return (
            volt_var if self.volt_var is None else self.volt_var,
            volt_watt if self.volt_watt is None else self.volt_watt,
        )
