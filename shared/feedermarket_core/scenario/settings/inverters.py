"""The settings of the homes' solar inverters."""

from typing import Literal

from feedermarket_core.base.validation import Checked, Positive
from feedermarket_core.network.inverter import VoltVar, VoltWatt
from feedermarket_core.scenario.settings.kinds import Share

Points = list[tuple[float, float]]

# Volt-VAr and Volt-Watt. Australia A is that of AS/NZS 4777.2:2020.
_BUILT_IN: dict[str, tuple[Points, Points]] = {
    "none": ([], []),
    "australia_a": ([(207.0, 0.44), (220.0, 0.0), (240.0, 0.0), (258.0, -0.6)], [(253.0, 1.0), (260.0, 0.2)]),
}


class InverterSettings(Checked):
    """The homes' solar inverters. A home that does not trade reactive power follows the curves."""

    kva_per_kwp: Positive | None = None
    """An inverter's rating for each kWp of its solar (kVA). Unset, inverters have no rating, as in the paper, or 1
    where there are curves."""

    reactive_share: Share = 0.6
    """The most reactive power that an inverter trades (share of its rating). fleet.reactive_kvar limits it too."""

    curves: Literal["none", "australia_a"] = "none"
    """Built-in Volt-VAr and Volt-Watt curves: "none", or "australia_a" of AS/NZS 4777.2:2020."""

    volt_var: VoltVar | None = None
    """Your own Volt-VAr curve, as points of volts and a share of the rating, where supplying is positive: [[207, 0.44],
    [220, 0], [240, 0], [258, -0.6]]. [] turns it off. Unset, that of `curves`."""

    volt_watt: VoltWatt | None = None
    """Your own Volt-Watt curve, as points of volts and the most power, as a share of the rating: [[253, 1], [260,
    0.2]]. [] turns it off. Unset, that of `curves`."""

    def curves_in_use(self) -> tuple[Points, Points]:
        """Volt-VAr and Volt-Watt. One that is off has no points."""
        volt_var, volt_watt = _BUILT_IN[self.curves]
        return (
            volt_var if self.volt_var is None else self.volt_var,
            volt_watt if self.volt_watt is None else self.volt_watt,
        )
