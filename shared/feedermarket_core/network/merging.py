"""Finds the nodes that need no constraints, because those of their neighbours imply them."""

from collections import defaultdict
from collections.abc import Collection
from math import atan2, inf

from feedermarket_core.network.feeder import Feeder, Line
from feedermarket_core.network.tree import Tree

_NEGLIGIBLE_KVA = 1e-3
_SAME_ANGLE = 1e-4


def implied_nodes(feeder: Feeder, busy: Collection[str]) -> list[str]:
    """The nodes whose constraints are redundant: unloaded dead ends, and unloaded nodes along a uniform line.

    The `busy` nodes always keep their constraints.
    """
    drawing = {
        site.node
        for site in feeder.sites
        if max(map(abs, (site.load_kw, site.load_kvar, site.shunt_kw, site.shunt_kvar))) > _NEGLIGIBLE_KVA
    }
    lines, needed = feeder.outward_lines(), drawing | set(busy)
    live: dict[str, list[Line]] = defaultdict(list)  # by node, the lines below it that lead to something
    implied = set()
    for at in reversed(Tree(feeder).lines_from_the_root):
        line = lines[at]
        onward = live[line.far]
        is_needed = line.far in needed or line.ratio != 1
        if is_needed or onward:
            live[line.near].append(line)
        if not is_needed and (not onward or (len(onward) == 1 and _implies_middle_node(line, onward[0]))):
            implied.add(line.far)
    if len(implied) == len(lines):  # a network needs a constraint
        return []
    return [line.far for line in lines if line.far in implied]


def _implies_middle_node(line: Line, onward: Line) -> bool:
    """Whether the unloaded node between two lines in series needs no constraints.

    Both lines carry the same flow. If they have the same X/R, the node's voltage lies between those of its neighbours.
    """
    if onward.ratio != 1 or (line.limit_kva or inf) < (onward.limit_kva or inf):
        return False
    if not (line.r_ohm or line.x_ohm):
        return True
    turn = atan2(line.x_ohm, line.r_ohm) - atan2(onward.x_ohm, onward.r_ohm)
    return bool(onward.r_ohm or onward.x_ohm) and abs(turn) < _SAME_ANGLE
