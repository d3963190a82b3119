"""The data model of solar inverters that answer the voltage by Volt-VAr and Volt-Watt curves."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from feedermarket_core.base.validation import Checked, Number, Positive, Size

MOST_POINTS = 50


def _is_monotone(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for (lower_v, lower_share), (upper_v, upper_share) in pairwise(points):
        if upper_v <= lower_v:
            raise ValueError(f"its voltages must rise from point to point, but {upper_v:g} follows {lower_v:g}.")
        if upper_share > lower_share:
            raise ValueError(
                f"is not monotone. It may only fall as the voltage rises, but goes from {lower_share:g} at "
                f"{lower_v:g} up to {upper_share:g} at {upper_v:g}."
            )
    return points


VoltVar = Annotated[
    list[tuple[Positive, Annotated[float, Field(strict=True, ge=-1, le=1)]]],
    Field(max_length=MOST_POINTS),
    AfterValidator(_is_monotone),
]
VoltWatt = Annotated[
    list[tuple[Positive, Annotated[float, Field(strict=True, ge=0, le=1)]]],
    Field(max_length=MOST_POINTS),
    AfterValidator(_is_monotone),
]


class HomeInverters(Checked):
    """The curves that the homes' solar inverters follow. A curve is flat beyond its ends, and an empty one is off."""

    volt_var: VoltVar
    """Points of volts and reactive power, as a share of the rating. Supplying is positive."""
    volt_watt: VoltWatt
    """Points of volts and the most active power, as a share of the rating."""
    kva: list[Size]
    """Each aggregator's rating, or 0 where it follows no curve."""
    base_volts: list[Positive]
    """For each aggregator, the volts on the curves that 1 pu at its connection stands for."""


class Inverter(Checked):
    """A solar inverter. A curve is flat beyond its ends, and an empty one is off. The defaults are those of a home."""

    kva: Positive
    base_volts: Positive
    """The volts on the curves that 1 pu at its connection stands for."""
    volt_var: VoltVar = Field(default_factory=list)
    """Points of volts and reactive power, as a share of `volt_var_of`. Supplying is positive."""
    volt_watt: VoltWatt = Field(default_factory=list)
    """Points of volts and the most active power, as a share of `volt_watt_of`."""
    volt_var_of: Literal["most", "spare"] = "most"
    """The `most_kvar`, or what its active power leaves of the rating. OpenDSS calls them VARMAX and VARAVAL."""
    volt_watt_of: Literal["rating", "available"] | Positive = "rating"
    """The rating, the solar that is available in the step, or so many kW."""
    most_kvar: tuple[Size, Size] | None = None
    """The most that it absorbs, and that it supplies. Null for the rating."""
    kvar: Number = 0.0
    """Without Volt-VAr, its reactive power is this, plus `kvar_per_kw` times its active power."""
    kvar_per_kw: Number = 0.0
    priority: Literal["reactive", "active", "power_factor"] = "reactive"
    """What it keeps when it reaches its rating."""
    is_off_without_sun: bool = False
    """Whether it has no reactive power in a step with no solar."""

    @property
    def has_curves(self) -> bool:
        return bool(self.volt_var or self.volt_watt)

    def scaled(self, factor: float) -> "Inverter":
        """With all its powers multiplied by a positive factor."""
        update: dict[str, object] = {"kva": factor * self.kva, "kvar": factor * self.kvar}
        if self.most_kvar:
            update["most_kvar"] = (factor * self.most_kvar[0], factor * self.most_kvar[1])
        if not isinstance(self.volt_watt_of, str):
            update["volt_watt_of"] = factor * self.volt_watt_of
        return self.model_copy(update=update)


def home_inverter(kva: float, volt_var: VoltVar, volt_watt: VoltWatt, base_volts: float) -> Inverter:
    """A home's inverter, in the market or not. It follows the curves at any hour, and reactive power has priority.

    The curves are in volts, of which `base_volts` are 1 pu at its connection.
    """
    return Inverter(kva=kva, base_volts=base_volts, volt_var=volt_var, volt_watt=volt_watt)
