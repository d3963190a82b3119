"""The data model of a radial feeder, as it appears in scenarios, cases and messages."""

from collections.abc import Iterator
from typing import Self

from pydantic import ConfigDict, Field, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.errors import did_you_mean
from feedermarket_core.base.graph import SpanningTree, breadth_first
from feedermarket_core.base.validation import Checked, Name, Number
from feedermarket_core.network.circuit import Circuit


class Line(Checked):
    """A line or transformer between two nodes, with its series impedance and an optional rating."""

    model_config = ConfigDict(populate_by_name=True)

    near: Name = Field(alias="from")
    far: Name = Field(alias="to")
    r_ohm: float = Field(strict=True, ge=0, le=limits.MAGNITUDE)
    x_ohm: float = Field(strict=True, ge=0, le=limits.MAGNITUDE)
    limit_kva: float | None = Field(default=None, strict=True, gt=0, le=limits.MAGNITUDE)
    ratio: float = Field(default=1.0, strict=True, ge=0.5, le=2)
    """A tap at the `from` end: with no flow, the voltage at `to` is this times the voltage at `from`, both in pu."""

    def turned(self) -> "Line":
        """The same line, written from its other end."""
        impedance = {"r_ohm": self.r_ohm / self.ratio**2, "x_ohm": self.x_ohm / self.ratio**2}
        return self.model_copy(update={"near": self.far, "far": self.near, "ratio": 1 / self.ratio, **impedance})


class Site(Checked):
    """The background load and the shunt at a node, which take no part in the market.

    Power that is drawn is positive, so a capacitor's is negative.
    """

    node: Name
    load_kw: Number = 0.0
    load_kvar: Number = 0.0
    shunt_kw: Number = 0.0
    """What a constant impedance draws at 1 pu."""
    shunt_kvar: Number = 0.0
    position: tuple[float, float] | None = None
    """x and y, for drawing."""


class Feeder(Checked):
    """A tree of lines. A line may be written from either end; `outward_lines` turns it away from the root.

    Where there are several voltage levels, all impedances are referred to `base_kv`. With a `circuit`, the lines are
    only its outline: they name the nodes and the branches between them, and take no part in a power flow.
    """

    root: Name
    base_kv: float = Field(strict=True, ge=1e-3, le=1e3)
    v_root_pu: float = Field(strict=True, gt=0, le=2)
    v_min_pu: float = Field(strict=True, gt=0, le=2)
    v_max_pu: float = Field(strict=True, gt=0, le=2)
    lines: list[Line] = Field(min_length=1, max_length=limits.BUSES - 1)
    sites: list[Site] = Field(default_factory=list, max_length=limits.BUSES)
    merged: list[Name] = Field(default_factory=list, max_length=limits.NODES)
    """Nodes that have no voltage constraints, because those of their neighbours imply them."""
    circuit: Circuit | None = Field(default=None, exclude_if=lambda circuit: circuit is None)
    """The feeder conductor by conductor. If it is given, each customer is modelled on its own phases."""

    @model_validator(mode="after")
    def _check_tree_and_voltage_limits(self) -> Self:
        if self.circuit is None and len(self.lines) >= limits.NODES:
            raise ValueError(f"has {len(self.lines) + 1:,} nodes. A balanced feeder may have {limits.NODES:,}.")
        problems = list(self._shape_problems())
        if self.circuit and not problems and set(self.nodes()) != {bus.name for bus in self.circuit.buses}:
            problems.append("the lines do not join the same buses as the circuit has.")
        if not self.v_min_pu < self.v_max_pu:
            problems.append(f"v_min_pu is {self.v_min_pu}, which is not below v_max_pu ({self.v_max_pu}).")
        elif not self.v_min_pu < self.v_root_pu < self.v_max_pu and self.is_plain():
            problems.append(
                f"v_root_pu is {self.v_root_pu}, which is not strictly between v_min_pu ({self.v_min_pu}) and "
                f"v_max_pu ({self.v_max_pu}). That leaves no room to trade."
            )
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def outward_lines(self) -> list[Line]:
        """The lines in their given order, each with `near` on the root's side."""
        parent = self._spanning_tree().parent
        return [line if parent[line.far] == line.near else line.turned() for line in self.lines]

    def is_plain(self) -> bool:
        """Whether the base case is flat: with no background load, shunt or tap, every node is at the root's voltage."""
        drawn = any(site.load_kw or site.load_kvar or site.shunt_kw or site.shunt_kvar for site in self.sites)
        return self.circuit is None and not drawn and all(line.ratio == 1 for line in self.lines)

    def nodes(self) -> list[str]:
        """The root, then the far end of each line."""
        return [self.root, *(line.far for line in self.outward_lines())]

    def _spanning_tree(self) -> SpanningTree[str]:
        return breadth_first(((line.near, line.far) for line in self.lines), self.root)

    def _shape_problems(self) -> Iterator[str]:
        """What keeps the lines from being one tree: unknown nodes, loops and islands."""
        named = dict.fromkeys(end for line in self.lines for end in (line.near, line.far))
        if self.root not in named:
            yield f"the root {self.root!r} is on no line.{did_you_mean(self.root, named)}"
            return
        for node in [node for node in (*(site.node for site in self.sites), *self.merged) if node not in named][:10]:
            yield f"node {node!r} is on no line.{did_you_mean(node, named)}"
        tree = self._spanning_tree()
        for index in tree.closing_edges[:10]:
            line = self.lines[index]
            loop = " - ".join(tree.loop_closed_by(line.near, line.far))
            yield f"the line from {line.near!r} to {line.far!r} closes the loop {loop}. A feeder must be radial."
        for node in [node for node in named if node not in tree.parent][:10]:
            yield f"no line joins node {node!r} to the root {self.root!r}.{did_you_mean(node, tree.parent)}"
