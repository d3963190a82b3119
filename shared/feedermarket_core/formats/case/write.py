"""Turns a window into the content of a case file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feedermarket_core.formats.case.fields import FORMAT, CaseAggregator, CaseStorage
from feedermarket_core.model.charges import CaseCharges
from feedermarket_core.model.window import Guess, Window
from feedermarket_core.network.feeder import Feeder


def describe(window: Window, feeder: Feeder, ids: Sequence[str], nodes: Sequence[str], step: int = 0) -> dict[str, Any]:
    """The window that starts at `step` as the content of a case file. `ids` and `nodes` are the aggregators'."""
    columns = {name: values.tolist() for name, values in window.fleet.arrays().items()}
    network, upstream = window.network, window.upstream
    feeder = feeder.model_copy(update={"lines": feeder.outward_lines()})
    lost_load = np.ravel(window.lost_load_c_per_kwh).tolist()
    case: dict[str, Any] = {
        "format": FORMAT,
        "step_hours": window.step_hours,
        "lost_load_c_per_kwh": lost_load[0],
        "feeder": feeder.model_dump(by_alias=True, exclude_defaults=True, exclude={"circuit"}),
    }
    if circuit := feeder.circuit:
        circuit = circuit.model_copy(update={"street": circuit.street.during(step, step + window.steps)})
        case["feeder"]["circuit"] = circuit.model_dump(mode="json", exclude_none=True)
        columns["connection"] = [network.point_names[point] for point in window.point]
    if lost_load[-1] != lost_load[0]:
        case["later_lost_load_c_per_kwh"] = lost_load[-1]
    connected = upstream.limits().any(axis=0)
    if connected.any():
        case["upstream"] = {name: getattr(upstream, name).tolist() for name in ("import_c_per_kwh", "export_c_per_kwh")}
        case["upstream"] |= zip(
            ("import_max_kw", "export_max_kw", "q_max_kvar"), upstream.limits().max(axis=1).tolist(), strict=True
        )
        if not connected.all():
            case["upstream"]["connected"] = connected.tolist()
    if window.charges is not None:
        case["local_charges"] = {name: getattr(window.charges, name).tolist() for name in CaseCharges.model_fields}
    is_moved = (window.bound != network.bound[:, None]).any(axis=1)
    moved = np.flatnonzero(is_moved | (feeder.circuit is not None))  # a circuit's own bounds change with the step
    if len(moved):
        case["bounds"] = {network.constraints[at].name: window.bound[at].tolist() for at in moved}
    if window.losses_kw is not None:
        case["losses_kw"] = window.losses_kw.tolist()
    if window.claim is not None:
        columns["envelope_claim"] = window.claim.tolist()

    def is_set(key: str, i: int) -> bool:
        return key in columns and columns[key][i] != np.inf

    first = window.fleet.first_storage
    case["aggregators"] = [
        {
            "id": name,
            "node": nodes[i],
            **{key: columns[key][i] for key in CaseAggregator.model_fields if is_set(key, i)},
            "storages": [
                {key: columns[key][s] for key in CaseStorage.model_fields if key in columns}
                for s in range(first[i], first[i + 1])
            ],
        }
        for i, name in enumerate(ids)
        if window.present is None or window.present[i]
    ]
    return case


def describe_guess(window: Window, guess: Guess) -> dict[str, Any]:
    """A guess at the window's solution as the `warm_start` of its case."""
    network, prices = window.network, guess.prices
    limits = zip(network.constraints, prices.limit_c, strict=True)
    start = {
        "energy_c_per_kwh": prices.energy_c_per_kwh.tolist(),
        "reactive_c_per_kvarh": prices.reactive_c_per_kvarh.tolist(),
        "limit_price": {limit.name: series.tolist() for limit, series in limits if series.any()},
    }
    if guess.point_powers is not None:
        in_use = np.unique(window.point if window.present is None else window.point[window.present])
        for key, powers in zip(("point_kw", "point_kvar"), guess.point_powers, strict=True):
            start[key] = {network.point_names[point]: powers[point].tolist() for point in in_use}
    return start
