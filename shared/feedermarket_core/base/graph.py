"""Breadth-first search of an undirected graph, such as a feeder's buses and lines."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

Node = TypeVar("Node", bound=Hashable)


@dataclass(frozen=True)
class SpanningTree(Generic[Node]):
    """The result of a search: the nodes reached, and the edge to each. An edge is its index in the list of edges.

    All three fields are in the order of the search, so a node comes after its parent.
    """

    parent: dict[Node, Node | None]  # of every node that was reached; None for a root
    edge_into: dict[Node, int]  # the edge from its parent, of every node but the roots
    closing_edges: list[int]  # the other edges between reached nodes: each closes a loop, or joins two roots' trees

    def loop_closed_by(self, near: Node, far: Node) -> list[Node]:
        """The nodes of the loop that an edge closes: from `near` through the tree to `far`, and back to `near`.

        Both nodes must lie below the same root.
        """
        up, down = self._path_to_root(near), self._path_to_root(far)
        common_ancestors = set(up) & set(down)
        lowest_common = next(node for node in up if node in common_ancestors)
        return [*up[: up.index(lowest_common)], lowest_common, *reversed(down[: down.index(lowest_common)]), near]

    def _path_to_root(self, node: Node) -> list[Node]:
        path = [node]
        while (parent := self.parent[path[-1]]) is not None:
            path.append(parent)
        return path


def breadth_first(edges: Iterable[tuple[Node, Node]], *roots: Node) -> SpanningTree[Node]:
    """Search outward from the roots, taking the edges at each node in their given order.

    An edge may be written from either end. Nodes and edges with no path to a root are left out.
    """
    edges_at: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
    for edge, (near, far) in enumerate(edges):
        edges_at[near].append((edge, far))
        edges_at[far].append((edge, near))

    tree: SpanningTree[Node] = SpanningTree(parent=dict.fromkeys(roots), edge_into={}, closing_edges=[])
    queue = deque(tree.parent)
    seen_edges: set[int] = set()
    while queue:
        node = queue.popleft()
        for edge, neighbour in edges_at[node]:
            if edge in seen_edges:
                continue
            seen_edges.add(edge)
            if neighbour in tree.parent:
                tree.closing_edges.append(edge)
            else:
                tree.parent[neighbour] = node
                tree.edge_into[neighbour] = edge
                queue.append(neighbour)
    return tree
