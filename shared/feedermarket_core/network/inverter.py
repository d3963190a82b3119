"""The data model of solar inverters that answer the voltage by Volt-VAr and Volt-Watt curves."""

from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from feedermarket_core.base.validation import Checked, Positive, Size

_MOST_POINTS = 50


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
    Field(max_length=_MOST_POINTS),
    AfterValidator(_is_monotone),
]
VoltWatt = Annotated[
    list[tuple[Positive, Annotated[float, Field(strict=True, ge=0, le=1)]]],
    Field(max_length=_MOST_POINTS),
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
