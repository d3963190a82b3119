"""Builds the network charges of every step from the settings, and checks them against the tariff."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Flags, Floats
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.charges import ROUNDING_C_PER_KWH, NetworkCharges
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.settings import Scenario


def build_charges(scenario: Scenario, timeline: Timeline) -> NetworkCharges | None:
    """The rates in each step of the `timeline`, or None where all are zero."""
    rates = {name: timeline.mean_of_bands(bands).tolist() for name, bands in scenario.network_charges}
    return NetworkCharges(**rates) if any(map(any, rates.values())) else None


def check_charges(scenario: Scenario, timeline: Timeline, rates: NetworkCharges, tariff_c_per_kwh: Floats) -> None:
    """Raises InputError if selling earns more than buying costs, at any meter and in any step, once rates are paid.

    The payoff is then not concave. `tariff_c_per_kwh` [2, T] is the upstream grid's import and export price.
    """
    in_market, steps = scenario.design().traits.has_prices, timeline.steps
    problems = []
    if in_market:
        local = rates.local(0, steps)
        both = local.wedge_c_per_kwh
        if (crossed := both < -ROUNDING_C_PER_KWH).any():
            t = crossed.argmax()
            problems.append(
                f"network_charges.local_import_c_per_kwh and local_export_c_per_kwh: {_when(timeline, crossed)} they "
                f"are {local.import_c_per_kwh[t]:g} and {local.export_c_per_kwh[t]:g}. An aggregator could then buy "
                f"and sell at once for a profit, so the problem is not convex. Raise their sum by {-both[t]:g}."
            )
    if scenario.upstream.connected:
        paid = rates.rest(0, steps) if in_market else rates.full(0, steps)
        buying, selling = tariff_c_per_kwh[0] + paid.import_c_per_kwh, tariff_c_per_kwh[1] - paid.export_c_per_kwh
        if (crossed := selling > buying + ROUNDING_C_PER_KWH).any():
            t = crossed.argmax()
            payer = "the root, at the full rates less the local ones," if in_market else "a home"
            problems.append(
                f"network_charges.import_c_per_kwh and export_c_per_kwh: {_when(timeline, crossed)} {payer} would buy "
                f"from the upstream grid for {buying[t]:g} c/kWh and sell to it for {selling[t]:g}. It could then do "
                f"both at once for a profit, so the problem is not convex. Raise their sum by "
                f"{selling[t] - buying[t]:g}{', or lower that of the local rates' if in_market else ''}."
            )
        if (too_large := np.maximum(np.abs(buying), np.abs(selling)) > limits.MAGNITUDE).any():
            problems.append(
                f"network_charges: {_when(timeline, too_large)} the tariff with these rates exceeds "
                f"{limits.MAGNITUDE:g} c/kWh. Is a unit wrong?"
            )
    if problems:
        raise InputError(*problems)


def charge_warnings(
    scenario: Scenario, timeline: Timeline, rates: NetworkCharges, import_c_per_kwh: Floats
) -> Iterator[str]:
    """A warning for each way in which valid rates are probably not what the user means."""
    steps, connected = timeline.steps, scenario.upstream.connected
    full, local = rates.full(0, steps), rates.local(0, steps)
    has_full, has_local = (np.any([each.import_c_per_kwh, each.export_c_per_kwh]) for each in (full, local))
    set_full = "network_charges.import_c_per_kwh and export_c_per_kwh"
    if not scenario.design().traits.has_prices:
        if connected and not has_full:
            yield f"Only local network charges are set, and with no market nobody pays them. Set {set_full} too."
        return
    if not connected:
        if not has_local:
            yield (
                "Only full network charges are set, and on an island nobody pays them. Set "
                "network_charges.local_import_c_per_kwh, or upstream.connected = true."
            )
        return

    refund = "The network operator then pays the difference back on what passes the root."
    if not has_full:
        yield f"Only local network charges are set, so the full rates are zero. {refund} Set {set_full} too."
    else:
        for name in ("import_c_per_kwh", "export_c_per_kwh"):
            # A reward that is paid at the root alone is below a local rate of zero, which is no mistake.
            if (above := getattr(local, name) > np.maximum(getattr(full, name), 0) + ROUNDING_C_PER_KWH).any():
                yield f"network_charges.local_{name} is above the full rate {_when(timeline, above)}. {refund}"
    lost_load = scenario.market.lost_load_c_per_kwh
    if (sheds := (import_c_per_kwh + full.import_c_per_kwh > lost_load) & (full.import_c_per_kwh > 0)).any():
        yield (
            f"With its network charge, imported energy costs more than market.lost_load_c_per_kwh ({lost_load:g}) "
            f"{_when(timeline, sheds)}. The market then sheds load rather than import."
        )


def _when(timeline: Timeline, flagged: Flags) -> str:
    """The time of the first step that is flagged, and how many there are."""
    first, count = f"at {timeline.time_of(int(flagged.argmax())):%Y-%m-%d %H:%M}", int(flagged.sum())
    return f"{first} (the first of {count:,} such steps)" if count > 1 else first
