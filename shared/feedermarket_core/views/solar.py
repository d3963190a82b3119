"""The chart of solar output and of what curtailed it."""

from collections.abc import Callable

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.views.blocks import BLACK, GREEN, ORANGE, PURPLE, RED, Axis, Chart, Series

# Each cause of curtailment, by its column's name without the unit.
CAUSES = {"solar_spilled": "export limits or choice", "volt_watt": "Volt-Watt", "rating": "inverter rating"}


def solar_chart(key: str, title: str, axis: Axis, power_kw: Callable[[str], Floats]) -> Chart:
    """The output, with each loss stacked on it. `power_kw` gives a column, [steps], from its name without the unit."""
    top_kw = power_kw("solar")
    series = [Series("Output", top_kw, ORANGE, "band", np.zeros_like(top_kw))]
    for (name, cause), colour in zip(CAUSES.items(), (PURPLE, RED, GREEN), strict=True):
        lost_kw = power_kw(name)
        if lost_kw.max() > DEVICE_LIMIT_KW:
            series.append(Series(f"Cut by {cause}", top_kw + lost_kw, colour, "band", top_kw))
            top_kw = top_kw + lost_kw
    series.append(Series("Available", power_kw("solar_available"), BLACK, "dash"))
    return Chart(key, title, axis, "Power (kW)", series)
