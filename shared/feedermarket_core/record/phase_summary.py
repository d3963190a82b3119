"""The figures and warnings that a run with phases adds to its summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import counted
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.nodes import DEAD_PU
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.counted import CountedRows
from feedermarket_core.record.customers import RunCustomers
from feedermarket_core.record.extremes import Extremes
from feedermarket_core.record.network_summary import when

_WELL_BEYOND_PU = 0.01
_LIMITS = {"v_max": "The upper voltage limit", "v_min": "The lower voltage limit", "thermal": "A rating"}
_CAUSES = {
    "street": "the source's voltage or the rest of the street left homes no room",
    "controls": "regulators, capacitors or inverters acted in a way that homes could not undo",
}


def steps_with_moved_limits(summary: dict[str, Any]) -> list[int]:
    return sorted({step for moved in summary["moved_limits"].values() for step in moved["steps"]})


class PhaseFigures:
    """The figures of a run with phases, over the counted steps."""

    def __init__(self, context: RunContext, rows: CountedRows) -> None:
        self._context, self._rows = context, rows
        self._customers = RunCustomers(context)
        self._moved = {kind: moved for kind in _LIMITS if (moved := self._moved_of(kind))}

    def summary(self) -> dict[str, Any]:
        return {"phases": "each", "unbalance": self._unbalance(), "moved_limits": self._moved}

    def node_extremes_pu(self) -> Extremes:
        """The extremes of the nodes' voltages, over the phases that are energised."""

        def supplied(*by_phase: Floats) -> list[Floats]:
            return [np.where(v_pu > DEAD_PU, v_pu, np.nan) for v_pu in by_phase]

        names = [f"v_{phase}_pu" for phase in PHASES]
        return self._rows.extremes("voltages", names, len(self._context.network.nodes), supplied)

    def moved_limit_warnings(self) -> Iterator[str]:
        """A warning for each kind of limit that was relaxed."""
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
        """Warns where a node's voltage is well beyond every band and every customer's voltage.

        Voltage limits apply only at customers, so other nodes can go further. `at_nodes` has the nodes' extremes.
        """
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
        """The worst voltage unbalance at a node that has all three phases."""
        nodes = self._context.network.nodes
        if (worst := self._rows.extremes("voltages", ["unbalance_pct"], len(nodes)).most()) is None:
            return None
        return {"max_pct": worst.value, "node": nodes[worst.place], "step": self._rows.steps[worst.row]}

    def _moved_of(self, kind: str) -> dict[str, Any] | None:
        """The steps and elements for which one kind of limit was relaxed, and the largest relative relaxation."""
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
