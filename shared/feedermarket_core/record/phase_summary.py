"""The figures and warnings that a run with phases adds to its summary."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import counted
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.nodes import DEAD_PU
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.counted import CountedRows
from feedermarket_core.record.customers import RunCustomers
from feedermarket_core.record.network_summary import place_of, when

_WELL_BEYOND_PU = 0.01
_LIMITS = {"v_max": "The upper voltage limit", "v_min": "The lower voltage limit", "thermal": "A rating"}
_CAUSES = {
    "street": "the source's voltage or the rest of the street left homes no room",
    "controls": "regulators, capacitors or inverters acted in a way that homes could not undo",
}


def steps_with_moved_limits(summary: dict[str, Any]) -> list[int]:
    return sorted({step for moved in summary["moved_limits"].values() for step in moved["steps"]})


class PhaseFigures:
    """Of the counted steps."""

    def __init__(self, context: RunContext, rows: CountedRows) -> None:
        self._context, self._rows = context, rows
        self._customers = RunCustomers(context)
        self._moved = {kind: moved for kind in _LIMITS if (moved := self._moved_of(kind))}

    def summary(self) -> dict[str, Any]:
        return {"phases": "each", "unbalance": self._unbalance(), "moved_limits": self._moved}

    def node_extremes_pu(self) -> tuple[Floats, Floats]:
        """[steps, nodes] each: a node's lowest and highest voltage, over its phases that are supplied."""
        by_phase = (self._rows.by_step("voltages", f"v_{phase}_pu") for phase in PHASES)
        supplied = [np.where(v_pu > DEAD_PU, v_pu, np.nan) for v_pu in by_phase]
        return reduce(np.fmin, supplied), reduce(np.fmax, supplied)

    def moved_limit_warnings(self) -> Iterator[str]:
        """One for each kind of limit that moved."""
        for kind, moved in self._moved.items():
            if kind == "thermal":
                noun, place = "element", moved["element"]
                stated, moved_to = (f"{moved[key]:,.1f} kVA" for key in ("stated", "moved_to"))
            else:
                noun, place = "customer", f"customer {moved['element']}"
                at = self._customers.names.index(moved["element"])
                stated, moved_to = (self._customers.voltage_in_words(moved[key], at) for key in ("stated", "moved_to"))
            if moved["phase"]:
                place += f", phase {moved['phase']}"
            yield (
                f"{_LIMITS[kind]} moved in {counted(len(moved['steps']), 'step')}, for "
                f"{counted(moved['elements'], noun)}, because {', or '.join(map(_CAUSES.__getitem__, moved['causes']))}"
                f". It moved furthest at {place} (node {moved['node']}) in {when(self._context, moved['step'])}: from "
                f"{stated} to {moved_to}. Violations count against the stated limit. The table moved_limits has every "
                "move."
            )

    def unguarded_node_warnings(self, at_nodes: dict[str, Any] | None) -> Iterator[str]:
        """Where a node's voltage is well beyond all bands and all customers'. `at_nodes` are the nodes' extremes."""
        feeder = self._context.setup.feeder
        seen_pu = self._customers.voltages_pu(len(self._rows.steps), self._rows.column)
        for at, (end, sign, stated_pu) in enumerate((("min", -1, feeder.v_min_pu), ("max", 1, feeder.v_max_pu))):
            covered_pu = np.nanmax(sign * np.r_[stated_pu, self._customers.band_pu[at], seen_pu[at].ravel()])
            if at_nodes and sign * at_nodes[end] > covered_pu + _WELL_BEYOND_PU:
                yield (
                    f"A phase of node {at_nodes[f'{end}_node']} reached {at_nodes[end]:.4f} pu in "
                    f"{when(self._context, at_nodes[f'{end}_step'])}. Voltage limits hold only where customers are "
                    "connected."
                )

    def _unbalance(self) -> dict[str, Any] | None:
        """The worst at a node that has all three phases."""
        unbalance_pct = self._rows.by_step("voltages", "unbalance_pct")
        if np.isnan(unbalance_pct).all():
            return None
        row, at = place_of(np.nanargmax, unbalance_pct)
        node = self._context.network.nodes[at]
        return {"max_pct": float(unbalance_pct[row, at]), "node": node, "step": self._rows.steps[row]}

    def _moved_of(self, kind: str) -> dict[str, Any] | None:
        """When and for how many a kind of limit moved, and the move that is the largest share of its limit."""
        rows = np.flatnonzero(self._rows.column("moved_limits", "kind") == kind)
        if not len(rows):
            return None
        names = ("step", "element", "phase", "node", "stated", "moved_to", "cause")
        moves = {name: self._rows.column("moved_limits", name)[rows] for name in names}
        furthest = int(np.abs(moves["moved_to"] / moves["stated"] - 1).argmax())
        causes = set(moves.pop("cause"))
        return {
            "steps": np.unique(moves["step"]).tolist(),
            "elements": len(set(moves["element"])),
            "causes": [cause for cause in _CAUSES if cause in causes],
            **{name: values.item(furthest) for name, values in moves.items()},
        }
