"""The figures and warnings that a run with phases adds to its summary."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import counted
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.phased.nodes import DEAD_PU
from feedermarket_core.protocol.context import RunContext

Column = Callable[[str, str], Any]

_WELL_BEYOND_PU = 0.01
_LIMITS = {"v_max": "The upper voltage limit", "v_min": "The lower voltage limit", "thermal": "A rating"}
_CAUSES = {
    "street": "the source's voltage or the rest of the street left homes no room",
    "controls": "regulators or capacitors acted in a way that homes could not undo",
}


def customer_band_pu(context: RunContext) -> Floats:
    """[2, customers]: the lowest and highest voltage that is stated for each."""
    network = context.phased_network
    band_pu = np.empty((2, len(network.circuit.customers)))
    band_pu[:, network.admittance.port_customer] = network.limits.band_pu
    return band_pu


def steps_with_moved_limits(summary: dict[str, Any]) -> list[int]:
    return sorted({step for moved in summary["moved_limits"].values() for step in moved["steps"]})


class PhaseFigures:
    """Of the first `steps` rounds. `column(table, name)` gives a whole column as an array."""

    def __init__(self, context: RunContext, steps: int, column: Column) -> None:
        self._context, self._steps, self._column = context, steps, column
        self._customers = context.phased_network.circuit.customers
        self._v_pu = {end: self._by_step("connections", f"v_{end}_pu") for end in ("min", "max")}
        self._band_pu = dict(zip(self._v_pu, customer_band_pu(context), strict=True))
        # [steps, customers]: how far each is outside its stated band, which is negative inside it
        self.outside_pu = np.maximum(self._band_pu["min"] - self._v_pu["min"], self._v_pu["max"] - self._band_pu["max"])
        self.loading = self._by_step("lines", "loading")  # [steps, lines]
        self._moved = {kind: moved for kind in _LIMITS if (moved := self._moved_of(kind))}

    def summary(self) -> dict[str, Any]:
        return {
            "phases": "each",
            "customer_voltage": self._customer_voltage(),
            "unbalance": self._unbalance(),
            "moved_limits": self._moved,
        }

    def node_extremes_pu(self) -> tuple[Floats, Floats]:
        """[steps, nodes] each: a node's lowest and highest voltage, over its phases that are supplied."""
        by_phase = (self._by_step("voltages", f"v_{phase}_pu") for phase in PHASES)
        supplied = [np.where(v_pu > DEAD_PU, v_pu, np.nan) for v_pu in by_phase]
        return reduce(np.fmin, supplied), reduce(np.fmax, supplied)

    def worst_voltage(self) -> str:
        """A sentence on the voltage that is furthest outside its band."""
        step, at = _place_of(np.nanargmax, self.outside_pu)
        is_high = self._v_pu["max"][step, at] - self._band_pu["max"][at] >= self.outside_pu[step, at]
        end, customer = "max" if is_high else "min", self._customers[at]
        reached, limit = (
            _pu_and_volts(pu[at], customer.base_volts) for pu in (self._v_pu[end][step], self._band_pu[end])
        )
        place = f"customer {customer.name} (node {customer.bus})"
        return f"The worst is {reached} at {place} in {self._when(step)}, against a limit of {limit}."

    def worst_overload(self) -> str:
        """A sentence on the flow that is furthest above its rating."""
        step, at = _place_of(np.nanargmax, self.loading)
        branch = self._context.network.branches[at]
        place = f"from node {branch.near} to node {branch.far}"
        return f"The worst is {self.loading[step, at]:.1%} of a rating, {place} in {self._when(step)}."

    def moved_limit_warnings(self) -> Iterator[str]:
        """One for each kind of limit that moved."""
        for kind, moved in self._moved.items():
            if kind == "thermal":
                noun, place = "element", moved["element"]
                stated, moved_to = (f"{moved[key]:,.1f} kVA" for key in ("stated", "moved_to"))
            else:
                noun, place = "customer", f"customer {moved['element']}"
                volts = next(each.base_volts for each in self._customers if each.name == moved["element"])
                stated, moved_to = (_pu_and_volts(moved[key], volts) for key in ("stated", "moved_to"))
            if moved["phase"]:
                place += f", phase {moved['phase']}"
            yield (
                f"{_LIMITS[kind]} moved in {counted(len(moved['steps']), 'step')}, for "
                f"{counted(moved['elements'], noun)}, because {', or '.join(map(_CAUSES.__getitem__, moved['causes']))}"
                f". It moved furthest at {place} (node {moved['node']}) in {self._when(moved['step'])}: from {stated} "
                f"to {moved_to}. Violations count against the stated limit. The table moved_limits has every move."
            )

    def unguarded_node_warnings(self, at_nodes: dict[str, Any] | None) -> Iterator[str]:
        """Where a node's voltage is well beyond all bands and all customers'. `at_nodes` are the nodes' extremes."""
        feeder = self._context.setup.feeder
        for end, sign, stated_pu in (("min", -1, feeder.v_min_pu), ("max", 1, feeder.v_max_pu)):
            covered_pu = np.nanmax(sign * np.r_[stated_pu, self._band_pu[end], self._v_pu[end].ravel()])
            if at_nodes and sign * at_nodes[end] > covered_pu + _WELL_BEYOND_PU:
                yield (
                    f"A phase of node {at_nodes[f'{end}_node']} reached {at_nodes[end]:.4f} pu in "
                    f"{self._when(at_nodes[f'{end}_step'])}. Voltage limits hold only where customers are connected."
                )

    def _by_step(self, table: str, name: str) -> Floats:
        return np.asarray(self._column(table, name)).reshape(self._steps, -1)

    def _when(self, step: int) -> str:
        return f"step {step} ({self._context.setup.timeline.time_of(step):%H:%M})"

    def _customer_voltage(self) -> dict[str, Any] | None:
        """The lowest and the highest voltage in pu, with its volts, its customer and its step."""
        if np.isnan(self.outside_pu).all():
            return None
        extremes: dict[str, Any] = {}
        for end, find in (("min", np.nanargmin), ("max", np.nanargmax)):
            step, at = _place_of(find, self._v_pu[end])
            v_pu, customer = float(self._v_pu[end][step, at]), self._customers[at]
            found = {"pu": v_pu, "volts": v_pu * customer.base_volts, "connection": customer.name, "step": step}
            extremes |= {f"{end}_{key}": value for key, value in found.items()}
        return extremes

    def _unbalance(self) -> dict[str, Any] | None:
        """The worst at a node that has all three phases."""
        unbalance_pct = self._by_step("voltages", "unbalance_pct")
        if np.isnan(unbalance_pct).all():
            return None
        step, at = _place_of(np.nanargmax, unbalance_pct)
        return {"max_pct": float(unbalance_pct[step, at]), "node": self._context.network.nodes[at], "step": step}

    def _moved_of(self, kind: str) -> dict[str, Any] | None:
        """When and for how many a kind of limit moved, and the move that is the largest share of its limit."""
        rows = np.flatnonzero(self._column("moved_limits", "kind") == kind)
        if not len(rows):
            return None
        names = ("step", "element", "phase", "node", "stated", "moved_to", "cause")
        moves = {name: self._column("moved_limits", name)[rows] for name in names}
        furthest = int(np.abs(moves["moved_to"] / moves["stated"] - 1).argmax())
        causes = set(moves.pop("cause"))
        return {
            "steps": np.unique(moves["step"]).tolist(),
            "elements": len(set(moves["element"])),
            "causes": [cause for cause in _CAUSES if cause in causes],
            **{name: values.item(furthest) for name, values in moves.items()},
        }


def _place_of(find: Callable[[Floats], Any], by_step: Floats) -> tuple[int, int]:
    """The step and the column of the value that `find` picks."""
    return divmod(int(find(by_step)), by_step.shape[1])


def _pu_and_volts(v_pu: float, base_volts: float) -> str:
    return f"{v_pu:.4f} pu ({v_pu * base_volts:,.1f} V)"
