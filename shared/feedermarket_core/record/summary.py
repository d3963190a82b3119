"""A run's headline figures, from its tables."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.fairness import fairness

_NOTICEABLE_KWH = 1e-3  # per aggregator and step; less is the solver's rounding
_NOTICEABLE_PU = 1e-3


def summarise(context: RunContext, steps: int, column: Callable[[str, str], Any]) -> dict[str, Any]:
    """The summary of the first `steps` rounds. `column(table, name)` gives a whole column as an array."""
    setup = context.setup
    summary: dict[str, Any] = {"steps": steps, "planned_steps": setup.steps, "aggregators": len(setup.aggregators)}
    summary |= {"start": setup.timeline.time_of(0).isoformat(), "notes": setup.notes}
    if not steps:
        return summary
    for name in (
        "welfare_c",
        "traded_kwh",
        "shed_kwh",
        "spill_kwh",
        "dumped_kwh",
        "upstream_cost_c",
        "losses_kwh",
        "loss_cost_c",
        "driven_kwh",
        "missed_kwh",
        "storage_loss_kwh",
    ):
        summary[name] = _known(column("totals", name).sum())
    for name in ("energy_c_per_kwh", "reactive_c_per_kvarh"):
        prices = column("prices", name)
        summary[name] = {"min": prices.min(), "mean": prices.mean(), "max": prices.max()}
    upstream_kwh = setup.step_hours * column("prices", "upstream_kw")
    summary["imported_kwh"] = np.maximum(upstream_kwh, 0).sum()
    summary["exported_kwh"] = np.maximum(-upstream_kwh, 0).sum()
    summary["fallbacks"] = int(column("metrics", "fallback").sum())
    summary["discarded_messages"] = int(column("metrics", "discarded").sum())
    summary["restarts"] = int(column("metrics", "restarts").sum())
    summary["held_steps"] = np.flatnonzero(column("totals", "held_aggregators")).tolist()
    summary["priced_steps"] = np.unique(column("limits", "step")).tolist()
    summary["priced_limits"] = dict(Counter(column("limits", "limit")).most_common())

    shed_kwh = setup.step_hours * column("nodes", "shed_kw").reshape(steps, -1)
    noticeable = shed_kwh > _NOTICEABLE_KWH * np.bincount(context.point)
    summary["shed_steps"] = np.flatnonzero(noticeable.any(axis=1)).tolist()
    by_node = zip(context.network.point_names, shed_kwh.sum(axis=0), noticeable.any(axis=0), strict=True)
    summary["shed_kwh_by_node"] = {node: kwh for node, kwh, shown in by_node if shown}

    missed = column("totals", "missed_kwh") > _NOTICEABLE_KWH * len(setup.aggregators)
    summary["missed_steps"] = np.flatnonzero(missed).tolist()
    summary["fairness"] = fairness(
        context, *(column("nodes", name).reshape(steps, -1) for name in ("envelope_kw", "income_c"))
    )

    linear_pu, ac_pu = (column("voltages", name).reshape(steps, -1) for name in ("v_pu", "v_ac_pu"))
    summary["v_pu"] = {"min": linear_pu.min(), "max": linear_pu.max()}
    summary["v_ac_pu"] = _voltage_extremes(context, ac_pu)
    loading = (column("lines", "flow_ac_kva") / column("lines", "limit_kva")).reshape(steps, -1)
    dumping_steps = int((column("totals", "dumped_kwh") > _NOTICEABLE_KWH * len(setup.aggregators)).sum())
    low, high = setup.feeder.v_min_pu, setup.feeder.v_max_pu
    out_of_band = ((ac_pu < low - _NOTICEABLE_PU) | (ac_pu > high + _NOTICEABLE_PU)).any(axis=1)
    violations = np.array([out_of_band, (loading > 1.01).any(axis=1), np.isnan(ac_pu).any(axis=1)])
    summary["violation_steps"] = np.flatnonzero(violations.any(axis=0)).tolist()
    found = _warnings(context, summary, violations.sum(axis=1), dumping_steps)
    summary["warnings"] = [*(setup.warnings or []), *found]
    return summary


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _voltage_extremes(context: RunContext, ac_pu: Floats) -> dict[str, Any] | None:
    if np.isnan(ac_pu).all():
        return None
    extremes: dict[str, Any] = {}
    for name, find in (("min", np.nanargmin), ("max", np.nanargmax)):
        step, node = divmod(int(find(ac_pu)), ac_pu.shape[1])
        extremes |= {name: ac_pu[step, node], f"{name}_node": context.network.nodes[node], f"{name}_step": step}
    return extremes


def _warnings(context: RunContext, summary: dict[str, Any], violations: Floats, dumping_steps: int) -> list[str]:
    """The summary's warnings. `violations` counts the steps out of the band, overloaded, and with no AC solution."""
    setup = context.setup
    band = f"{setup.feeder.v_min_pu:g} to {setup.feeder.v_max_pu:g} pu"
    out_of_band, overloaded, unsolved = violations
    if not context.traits.has_envelopes:
        cure = "With no market, nothing minds the grid."
    elif setup.ac_safe:
        cure = ""
    else:
        cure = "The market sees only the linear model; set envelopes.ac_safe = true to correct it."
    found = {
        f"AC voltages left the band of {band} in {{}}. {cure}": out_of_band,
        f"A line's AC flow was more than 1% above its rating in {{}}. {cure}": overloaded,
        f"The AC power flow has no solution in {{}}: the real feeder could not carry that dispatch. {cure}": unsolved,
        f"{summary['dumped_kwh']:,.0f} kWh were bought or discharged only to be wasted, in {{}}. The model lets "
        "homes dispose of any power, which pays at a negative price.": dumping_steps,
        "Silent participants were held at a default in {}.": len(summary["held_steps"]),
    }
    return [text.format(f"{count} steps" if count > 1 else "1 step").strip() for text, count in found.items() if count]
