"""Why a price is what it is."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.charges import NetworkCharges
from feedermarket_core.views.blocks import Table, adding_up, figure
from feedermarket_core.views.history import History
from feedermarket_core.views.words import limit_in_words

_NEAR_C_PER_KWH = 2e-3
_MOST_PARTS = 8  # with phases, where hundreds of limits can have a price


def why(history: History, step: int, place: str, per_kw: Floats, per_kvar: Floats) -> Table:
    """The table that splits a place's price into the price at the root and each constraint's part.

    `per_kw` and `per_kvar` are what its injections use of each constraint that has a price in this step.
    """
    priced, price_c = history.priced(step)
    constraints = [history.network.constraints[at] for at in priced]
    limits, moved = [limit_in_words(constraint) for constraint in constraints], _moves(history, step)
    parts = -price_c * np.array([per_kw, per_kvar]) / history.setup.step_hours  # [energy and reactive, limits]
    labels = [
        f"T{limit[1:]}{moved.get((each.kind, each.element, each.phase), '')}"
        for limit, each in zip(limits, constraints, strict=True)
    ]
    shown = parts
    if history.setup.has_phases and len(limits) > _MOST_PARTS:
        largest, rest = np.split(np.argsort(-np.abs(parts[0]), kind="stable"), [_MOST_PARTS - 1])
        labels = [*(labels[at] for at in largest), f"{len(rest):,} other limits"]
        shown = np.column_stack([parts[:, largest], parts[:, rest].sum(axis=1)])
    energy, reactive = (
        adding_up(np.append(history.column("prices", column)[step], of_limits), 3)
        for column, of_limits in zip(("energy_c_per_kwh", "reactive_c_per_kvarh"), shown, strict=True)
    )
    lead = f"Energy is worth {energy[0]} c/kWh at the root: {_cause(history, step)}. "
    if np.abs(parts[0]).max(initial=0) < 5e-4:
        lead += f"No priced limit depends on what {place} sells, so its price is the same."
    else:
        most = int(np.abs(parts[0]).argmax())
        effect = "uses up more of {}, which costs {}" if parts[0, most] < 0 else "relieves {}, which earns {}"
        effect = effect.format(limits[most], energy[1 + (most if shown is parts else 0)].lstrip("-"))
        lead += f"A kWh sold at {place} {effect} c. With every limit counted, it earns {energy[-1]} c."
    if (rates := history.setup.network_charges) and any(local := _local_rates(rates, step)):
        lead += " That is before network charges of {:z.2f} c/kWh on buying and {:z.2f} on selling.".format(*local)
    table = list(zip(["At the root", *labels, f"At {place}"], energy, reactive, strict=True))
    return Table("why", "Why this price?", ("Part", "Energy (c/kWh)", "Reactive (c/kvarh)"), table, 1, lead)


def _local_rates(rates: NetworkCharges, step: int) -> tuple[float, float]:
    return rates.local_import_c_per_kwh[step], rates.local_export_c_per_kwh[step]


def _moves(history: History, step: int) -> dict[tuple[str, str, str | None], str]:
    """What to add to the name of each limit that moved in a step, by its kind, element and phase."""
    if not history.setup.has_phases:
        return {}
    now = history.column("moved_limits", "step") == step
    moves = (history.column("moved_limits", name)[now] for name in ("kind", "element", "phase", "moved_to", "unit"))
    return {
        (kind, element, phase): f", moved to {moved_to:,.5g} {unit}"
        for kind, element, phase, moved_to, unit in zip(*moves, strict=True)
    }


def _cause(history: History, step: int) -> str:
    """Why energy has its price at the root, in words: what supplies or takes the marginal kWh."""
    setup, price = history.setup, history.column("prices", "energy_c_per_kwh")[step]
    if setup.upstream:
        bought_kw = history.column("prices", "upstream_kw")[step]
        charges = history.context.root_charges(step)
        upstream = history.context.upstream(step).after(charges)
        tariff = "that tariff, with the root's network charge" if charges else "that tariff"
        if bought_kw > 0 and abs(price - upstream.import_c_per_kwh[0]) < _NEAR_C_PER_KWH:
            return f"the feeder imports {figure(bought_kw, 0)} kW at {tariff}"
        if bought_kw < 0 and abs(price - upstream.export_c_per_kwh[0]) < _NEAR_C_PER_KWH:
            return f"the feeder exports {figure(-bought_kw, 0)} kW at {tariff}"
    if abs(price - setup.lost_load_c_per_kwh) < _NEAR_C_PER_KWH:
        return "there is not enough for all load, and that is the cost of shedding it"
    if abs(price) < _NEAR_C_PER_KWH:
        return "there is more than can be used or stored"
    return "at that price, what storages choose to charge and discharge just balances the feeder"
