"""Breaches: the part of a run's voltage and thermal violations that the background load does not cause alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from feedermarket_core.base.counting import counted
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.columns import ColumnReader, Columns
from feedermarket_core.record.customers import RunCustomers
from feedermarket_core.record.excess import excess_in
from feedermarket_core.record.round import Round
from feedermarket_core.record.tolerances import AC_BEYOND_PU, AC_BEYOND_RATING

_SIZES = {
    "voltage": "voltage_pu",
    "overload": "overload_share",
}  # each kind of breach, and the name of the figure for its size
_TIE = 1e-7  # so that the last bits do not choose which of two limits is named
_SAME_SIZE = 1e-4


def columns(settled: Round) -> dict[str, Columns]:
    """The columns that this module adds to a round's rows, by the name of their table."""
    is_solved = settled.grid_state.v_ac_pu is not None
    totals: Columns = {}
    for (kind, size), excess in zip(_SIZES.items(), excess_in(settled) if is_solved else ({}, {}), strict=True):
        worst = max(excess.values(), default=0.0 if is_solved else np.nan)
        totals[f"breach_{size}"] = worst
        totals[f"breach_{kind}_limit"] = [next((name for name in excess if excess[name] >= worst - _TIE), None)]
    return {"totals": totals}


def summary(context: RunContext, column: ColumnReader) -> dict[str, Any]:
    """The steps with a breach, and the largest breach of a voltage limit and of a rating."""
    steps = column("totals", "step")
    excess = {kind: np.nan_to_num(column("totals", f"breach_{size}")) for kind, size in _SIZES.items()}
    breached = steps[np.any(list(excess.values()), axis=0)].tolist()
    if not breached:
        return {"breach": None}
    breach: dict[str, Any] = {"steps": breached, "hours": context.setup.step_hours * len(breached)}
    for kind, size in _SIZES.items():
        at = excess[kind].argmax()
        breach[size] = float(excess[kind][at])
        breach[f"{kind}_limit"] = column("totals", f"breach_{kind}_limit")[at]
        breach[f"{kind}_step"] = int(steps[at]) if breach[size] else None
    return {"breach": breach}


def warnings(context: RunContext, summary: dict[str, Any]) -> Iterator[str]:
    """Warns where the background load and the controls cause some or all of the violations."""
    if not context.setup.has_phases or context.corrects_bounds:  # an AC-safe market warns of the limits that moved
        return
    breach, violations = summary["breach"], len(summary["violation_steps"]) - summary["outside_band"]["unsolved_steps"]
    if violations and not breach:
        yield "The run goes no further past a limit than the street and its controls do, so it has no breach."
    elif breach and (len(breach["steps"]) < violations or _is_partly_excused(context, summary)):
        sizes = [f"{breach['voltage_pu']:.4f} pu"] if breach["voltage_pu"] else []
        sizes += [f"{breach['overload_share']:.1%} over a rating"] if breach["overload_share"] else []
        yield (
            f"The street and its controls have a part in the violations. The run's own breach is up to "
            f"{' and '.join(sizes)}, in {counted(len(breach['steps']), 'step')}."
        )


def _is_partly_excused(context: RunContext, summary: dict[str, Any]) -> bool:
    """Whether the worst violation of a voltage limit or of a rating is larger than the run's own breach."""
    breach, reached, customers = summary["breach"], summary["customer_voltage"], RunCustomers(context)
    lowest, highest = (customers.names.index(reached[f"{end}_connection"]) for end in ("min", "max"))
    outside_pu = max(
        customers.band_pu[0, lowest] - reached["min_pu"], reached["max_pu"] - customers.band_pu[1, highest]
    )
    overload = summary["worst_loading"]["share"] - 1 if summary["worst_loading"] else 0.0
    return bool(
        outside_pu > max(breach["voltage_pu"] + _SAME_SIZE, AC_BEYOND_PU)
        or overload > max(breach["overload_share"] + _SAME_SIZE, AC_BEYOND_RATING)
    )
