"""One inverter's output at a voltage, compiled. `inverter_curves.Inverters` lays out its `settings` and `curves`."""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.jit import inlined, kernel

VOLT_VAR, VOLT_WATT = range(2)


@kernel
def outputs(settings: Any, curves: Floats, v_pu: Floats, solar_kw: Floats, follows_curves: bool) -> Floats:
    """[3, I, X]: `output` of each inverter, at the voltages and with the solar [I, X]."""
    found = np.empty((3, solar_kw.shape[0], solar_kw.shape[1]))
    for i in range(solar_kw.shape[0]):
        for x in range(solar_kw.shape[1]):
            q_kvar, volt_watt_kw, rating_kw = output(settings, curves, i, v_pu[i, x], solar_kw[i, x], follows_curves)
            found[0, i, x], found[1, i, x], found[2, i, x] = q_kvar, volt_watt_kw, rating_kw
    return found


@inlined
def output(
    settings: Any, curves: Floats, i: int, v_pu: float, solar_kw: float, follows_curves: bool
) -> tuple[float, float, float]:
    """Inverter i's reactive power, and the solar that it loses to Volt-Watt and to its rating."""
    inverter = settings[i]
    kva, volts, p_kw = inverter.kva, v_pu * inverter.base_volts, solar_kw
    if follows_curves and inverter.has_volt_watt:
        full_kw = solar_kw if inverter.is_of_available else inverter.full_kw
        p_kw = min(solar_kw, _share(curves, i, VOLT_WATT, volts) * full_kw)

    q_kvar = 0.0
    if not inverter.has_volt_var:
        q_kvar = inverter.kvar + inverter.kvar_per_kw * p_kw
    elif follows_curves:
        share = _share(curves, i, VOLT_VAR, volts)
        if inverter.is_of_spare:
            q_kvar = share * _rest_of(kva, p_kw)
        else:
            q_kvar = share * (inverter.most_absorbed_kvar if share < 0 else inverter.most_supplied_kvar)
    q_kvar = min(max(q_kvar, -inverter.most_absorbed_kvar), inverter.most_supplied_kvar)
    if inverter.is_off_without_sun and solar_kw <= 0:
        q_kvar = 0.0

    if inverter.keeps_factor:
        q_kvar *= kva / max(np.sqrt(p_kw**2 + q_kvar**2), kva)
    room_kvar = _rest_of(kva, p_kw) if inverter.keeps_active else kva
    q_kvar = min(max(q_kvar, -room_kvar), room_kvar)
    fitting_kw = min(solar_kw, _rest_of(kva, q_kvar))
    return q_kvar, max(fitting_kw - p_kw, 0.0), solar_kw - fitting_kw


@inlined
def _share(curves: Floats, i: int, curve: int, volts: float) -> float:
    """A curve's value, which is linear between its points and constant beyond them."""
    if volts <= curves[i, curve, 0, 0]:
        return curves[i, curve, 0, 1]
    for point in range(1, curves.shape[2]):
        if volts < curves[i, curve, point, 0]:
            low_volts, low = curves[i, curve, point - 1, 0], curves[i, curve, point - 1, 1]
            return low + (curves[i, curve, point, 1] - low) * (volts - low_volts) / (
                curves[i, curve, point, 0] - low_volts
            )
    return curves[i, curve, -1, 1]


@inlined
def _rest_of(kva: float, part: float) -> float:
    """What active power leaves of a rating for reactive power, or the other way round."""
    return np.sqrt(max((kva - part) * (kva + part), 0.0))
