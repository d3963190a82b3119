"""Arrange a network's branches as a tree: merge parallel ones, refuse loops, and point each away from the root."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.graph import SpanningTree, breadth_first
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedNetwork, shunt_kva

_MOST_LOOPS_SHOWN = 5
_MOST_BUSES_SHOWN = 60


def supplied_buses(root: str, branches: Iterable[ParsedBranch]) -> Collection[str]:
    """The root and every bus that the branches connect to it, nearest first."""
    return _spanning_tree(root, branches).parent.keys()


def radial_branches(network: ParsedNetwork, root: str, branches: list[ParsedBranch]) -> list[ParsedBranch]:
    """The branch that feeds each bus, pointing away from the root, nearest first.

    Parallel branches are merged, and any other loop is refused. All of `branches` must be connected to the root.
    """
    single = _without_parallels(network, branches)
    tree = _spanning_tree(root, single)
    if closing := [single[index] for index in sorted(tree.closing_edges)]:
        loops = (f"{branch.name} closes the loop {_loop_text(tree, branch)}." for branch in closing[:_MOST_LOOPS_SHOWN])
        count = "1 loop" if len(closing) == 1 else f"{len(closing):,} loops"
        cure = (
            f"the network is meshed, with {count}. A feeder must be radial: open one line in each loop. "
            'Or set feeder.phases = "each", which allows loops.'
        )
        raise InputError(*(f"{network.files[0]}: {problem}" for problem in (*loops, cure)))
    feeding = {bus: single[index] for bus, index in tree.edge_into.items()}
    return [branch if branch.far == bus else branch.turned() for bus, branch in feeding.items()]


def _spanning_tree(root: str, branches: Iterable[ParsedBranch]) -> SpanningTree[str]:
    return breadth_first(((branch.near, branch.far) for branch in branches), root)


def _loop_text(tree: SpanningTree[str], closing: ParsedBranch) -> str:
    buses = tree.loop_closed_by(closing.near, closing.far)
    if len(buses) > _MOST_BUSES_SHOWN:
        buses[_MOST_BUSES_SHOWN // 2 : -_MOST_BUSES_SHOWN // 2] = ["..."]
    return " - ".join(buses)


class _Busbars:
    """A union-find structure of busbars: sets of buses that are joined with no impedance."""

    def __init__(self) -> None:
        self._next: dict[str, str] = {}

    def of(self, bus: str) -> str:
        """The bus that represents this bus's busbar."""
        while (above := self._next.get(bus, bus)) != bus:
            self._next[bus] = self._next.get(above, above)
            bus = self._next[bus]
        return bus

    def join(self, one: str, other: str) -> bool:
        """Join the busbars of two buses, and return whether they were separate."""
        one, other = self.of(one), self.of(other)
        self._next[one] = other
        return one != other


def _without_parallels(network: ParsedNetwork, branches: list[ParsedBranch]) -> list[ParsedBranch]:
    """The branches, with parallel ones merged and short-circuited ones dropped.

    Branches are parallel if they join the same two busbars, as two transformers do behind a closed bus coupler.
    """
    busbars = _Busbars()
    links: list[ParsedBranch] = []  # with no impedance, inside a busbar
    others: list[ParsedBranch] = []
    for branch in branches:
        is_link = branch.z_pu == 0 and branch.ratio == 1 and busbars.join(branch.near, branch.far)
        (links if is_link else others).append(branch)
    groups: dict[tuple[str, str], list[ParsedBranch]] = defaultdict(list)
    bypassed: list[str] = []
    rerouted: set[str] = set()  # busbars whose internal flows change when a branch is dropped or merged
    for branch in others:
        near, far = busbars.of(branch.near), busbars.of(branch.far)
        if near == far:
            if abs(branch.ratio - 1) > 1e-9 or branch.shift_degrees % 360:
                raise InputError(
                    f"{network.files[0]}: {branch.name} changes the voltage between buses {branch.near} and "
                    f"{branch.far}, which are also joined directly. Open one of the two."
                )
            bypassed.append(branch.name)
            if branch.z_pu == 0:
                rerouted.add(near)
        elif (far, near) in groups:
            groups[far, near].append(branch.turned())
        else:
            groups[near, far].append(branch)
    for first, *rest in groups.values():
        rerouted |= {busbars.of(first.near) for branch in rest if branch.near != first.near}
        rerouted |= {busbars.of(first.far) for branch in rest if branch.far != first.far}
    unrated = {link.name for link in links if link.limit_kva and busbars.of(link.near) in rerouted}
    network.note("Dropped, as both ends are at one bus or are joined with no impedance", bypassed)
    network.note("Left unrated, as the flow through a busbar with several paths is not known", sorted(unrated))
    parallel = [group for group in groups.values() if len(group) > 1]
    network.note("Merged, as they are in parallel", (" + ".join(b.name for b in group[:4]) for group in parallel))
    links = [replace(link, limit_kva=None) if link.name in unrated else link for link in links]
    return [*links, *(_merged(network, group) for group in groups.values())]


def _merged(network: ParsedNetwork, group: list[ParsedBranch]) -> ParsedBranch:
    """The one branch that is equivalent to several in parallel.

    Flow divides by admittance, so its rating is the total flow at which the first of them is full.
    """
    first = group[0]
    if len(group) == 1:
        return first
    for branch in group:
        if branch.z_pu == 0 or abs((branch.shift_degrees - first.shift_degrees + 180) % 360 - 180) > 1e-6:
            raise InputError(
                f"{network.files[0]}: {' and '.join(b.name for b in group[:4])} are in parallel between buses "
                f"{first.near} and {first.far}, with different phase shifts or a tap with no impedance. Open one."
            )
    y_pu = sum(1 / branch.z_pu for branch in group)
    ratio = first.ratio + (sum((branch.ratio - first.ratio) / branch.z_pu for branch in group) / y_pu).real
    # Unequal taps drive a current around the pair, which the rest of the feeder sees as a shunt.
    if circulating := sum((branch.ratio - ratio) ** 2 / branch.z_pu for branch in group):
        network.shunts.append((first.near, shunt_kva(circulating)))
    full_at = [branch.limit_kva * abs(y_pu * branch.z_pu) for branch in group if branch.limit_kva]
    return replace(first, z_pu=1 / y_pu, ratio=ratio, limit_kva=min(full_at, default=None))
