"""An island's problem (6) as a PyPSA user would write it, with limit trades eliminated."""

import logging
import warnings

import numpy as np
import pandas as pd

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.window import Window

with warnings.catch_warnings(action="ignore"):
    import pypsa
    import xarray as xr


def pypsa_prices(window: Window) -> Floats:
    """The energy price [T]. A store holds (x - target) / η, so that it needs no losses."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    fleet, feeder, hours = window.fleet, window.network, window.step_hours
    homes, stores = [f"a{i}" for i in range(len(fleet))], [f"s{s}" for s in range(len(fleet.owner))]
    network = pypsa.Network()
    network.set_snapshots(range(window.steps))
    network.snapshot_weightings = network.snapshot_weightings * hours

    def series(values: Floats, names: list[str]) -> xr.DataArray:
        return xr.DataArray(values.T, {"snapshot": network.snapshots, "name": names})

    def frame(values: Floats, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values.T, network.snapshots, names)

    x0, x_min, x_max = ((x - fleet.target_kwh) / fleet.efficiency for x in (fleet.x0_kwh, *fleet.band_kwh()))
    network.add("Bus", ["feeder", *homes])
    network.add("Load", homes, bus=homes, p_set=frame(-fleet.net_supply_kw, homes))
    network.add("Link", homes, bus0=homes, bus1="feeder", p_nom=1, p_min_pu=fleet.p_min_kw, p_max_pu=fleet.p_max_kw)
    shed = {"p_max_pu": frame(fleet.sheddable_kw, homes), "marginal_cost": window.lost_load_c_per_kwh}
    network.add("Generator", homes, suffix=" shed", bus=homes, p_nom=1, **shed)
    network.add("Generator", homes, suffix=" spill", bus=homes, p_nom=1e4, p_min_pu=-1, p_max_pu=0)
    band = {"e_nom": 1, "e_initial": x0, "e_min_pu": x_min, "e_max_pu": x_max}
    network.add("Store", stores, bus=[homes[i] for i in fleet.owner], **band)

    model = network.optimize.create_model(include_objective_constant=False)
    given, held, p = model["Store-p"], model["Store-e"], model["Link-p"]
    given.lower, given.upper = series(-fleet.u_max_kw, stores), series(-fleet.u_min_kw, stores)
    along = np.ones(window.steps)
    q_range = (series(np.outer(end, along), homes) for end in (fleet.q_min_kvar, fleet.q_max_kvar))
    q = model.add_variables(*q_range, name="q")
    model.add_constraints(q.sum("name") == 0, name="reactive balance")
    points = pd.RangeIndex(len(feeder.point_names), name="point")
    at_point = xr.DataArray(window.point, {"name": homes}, name="point")
    usage = 0
    for power, per_unit in ((p, feeder.per_kw), (q, feeder.per_kvar)):
        total = model.add_variables(coords=[network.snapshots, points], name=f"{power.name} total")
        model.add_constraints(power.groupby(at_point).sum() - total == 0, name=f"{power.name} adds up")
        usage += (total * xr.DataArray(per_unit / feeder.bound[:, None], dims=["constraint", "point"])).sum("point")
    model.add_constraints(usage <= 1, name="grid")
    wear = series(np.outer(fleet.wear_weight, along), stores)
    distance = series(fleet.later_state_weight() * fleet.efficiency[:, None] ** 2, stores)
    model.objective = (given * wear * given).sum() + (held * distance * held).sum() + model.objective.expression

    options = {"solver": "hipo", "time_limit": 300}
    status = network.optimize.solve_model(
        solver_name="highs", solver_options=options, log_to_console=False, progress=False
    )
    if status[0] != "ok":
        raise RuntimeError(f"HiGHS ended with {status}")
    return network.buses_t.marginal_price["feeder"].to_numpy()
