"""Where a run's energy came from and went. `docs/results.md` has the definitions."""

from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.by_home import totals_of_homes
from feedermarket_core.record.columns import ColumnReader, Columns
from feedermarket_core.record.round import Round


def columns(settled: Round) -> dict[str, Columns]:
    """The columns that this module adds to a round's rows, by the name of their table."""
    fleet, dispatch, solar = settled.window.fleet, settled.dispatch, settled.solar
    hours, is_home, p_kw = settled.setup.step_hours, settled.is_home, dispatch.p_kw[:, 0]
    is_known = is_home & (fleet.filled("is_net_metered") == 0)
    load_kw = np.where(is_known, np.maximum(fleet.sheddable_kw[:, 0], -fleet.net_supply_kw[:, 0]) + 0.0, np.nan)
    solar_kw = np.where(is_known, solar.output_kw, np.nan)
    of_dispatch = {"load_kw": load_kw, "solar_kw": solar_kw}
    is_car = fleet.filled("is_car")
    for unit, values in (("kw", dispatch.u_kw[:, 0]), ("kwh", settled.stored_kwh)):
        for kind, share in (("ev", is_car), ("battery", 1 - is_car)):
            of_dispatch[f"{kind}_{unit}"] = np.where(is_home, fleet.by_owner(share * values), np.nan)

    usable_kw = load_kw - dispatch.shed_kw[:, 0] + np.maximum(fleet.by_owner(dispatch.u_kw[:, 0]), 0)
    bought_kw, sold_kw = np.maximum(-p_kw, 0).sum(), np.maximum(p_kw, 0).sum()
    of_totals = {
        "load_kwh": hours * load_kw[is_home].sum(),
        "home_solar_kwh": hours * solar_kw[is_home].sum(),
        "self_consumed_kwh": hours * np.minimum(solar_kw, usable_kw)[is_home].sum(),
        "curtailed_kwh": hours * (solar.spilled_kw + solar.volt_watt_kw + solar.rating_kw)[is_home].sum(),
        "bought_kwh": hours * bought_kw,
        "local_kwh": hours * min(bought_kw, sold_kw) if settled.context.traits.has_prices else 0.0,
        "start_stored_kwh": fleet.x0_kwh.sum(),
    }
    return {"dispatch": of_dispatch, "totals": of_totals, "prices": {"root_kw": _root_kw(settled)}}


def _root_kw(settled: Round) -> float:
    """The AC power into the feeder: the homes' and the background load, plus losses. NaN with no AC solution."""
    state, sites = settled.grid_state, settled.setup.feeder.sites
    if state.losses_kw is None or state.v_ac_pu is None:
        return np.nan
    if settled.setup.has_phases:
        street_kw = -settled.street.kva.real.sum()
    else:
        v_pu = dict(zip(settled.network.nodes, state.v_ac_pu, strict=True))
        street_kw = sum(site.load_kw + site.shunt_kw * v_pu[site.node] ** 2 for site in sites)
    return float(state.losses_kw + street_kw - settled.dispatch.p_kw.sum())


def summary(context: RunContext, column: ColumnReader) -> dict[str, Any]:
    def total(name: str) -> float:
        return float(column("totals", name).sum())

    root_kw = column("prices", "root_kw")
    # Less energy than this is the solver's rounding, so no share is taken of it.
    least_kwh = DEVICE_LIMIT_KW * context.setup.step_hours * len(context.setup.aggregators) * len(root_kw)

    def share(part_kwh: float, whole_kwh: float) -> float:
        return float(np.clip(part_kwh / whole_kwh, 0, 1)) if whole_kwh > least_kwh else np.nan

    figures = {
        "load_kwh": total("load_kwh"),
        "solar_kwh": total("home_solar_kwh"),
        "curtailed_kwh": total("curtailed_kwh"),
        "self_consumption": share(total("self_consumed_kwh"), total("home_solar_kwh")),
        "self_sufficiency": share(*_own_supply_and_demand_kwh(context, column)),
        "local_share": share(total("local_kwh"), total("bought_kwh")) if context.traits.has_prices else 0.0,
        "peak_import_kw": root_kw.max(initial=0.0),
        "peak_export_kw": 0.0 - root_kw.min(initial=0.0),
        "start_stored_kwh": column("totals", "start_stored_kwh")[0],
        "end_stored_kwh": column("totals", "stored_kwh")[-1],
    }
    return {"energy": {name: None if np.isnan(value) else float(value) for name, value in figures.items()}}


def _own_supply_and_demand_kwh(context: RunContext, column: ColumnReader) -> tuple[float, float]:
    """The demand that homes met themselves, and their whole demand, which is load plus the cars' net charging.

    A home meets what it neither buys nor sheds. That is never less than zero, though it may buy more than its demand to
    fill its battery or to sell again.
    """
    setup = context.setup

    def by_home_kwh(power_kw: Floats) -> Floats:
        return setup.step_hours * totals_of_homes(setup, power_kw)

    demand_kwh = by_home_kwh(column("dispatch", "load_kw")) + np.maximum(by_home_kwh(column("dispatch", "ev_kw")), 0)
    lacking_kwh = by_home_kwh(np.maximum(-column("dispatch", "p_kw"), 0)) + by_home_kwh(column("dispatch", "shed_kw"))
    return float(np.maximum(demand_kwh - lacking_kwh, 0).sum()), float(demand_kwh.sum())
