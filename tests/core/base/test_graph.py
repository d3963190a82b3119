from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

from feedermarket_core.base.graph import breadth_first

NODES = 8
nodes = st.integers(0, NODES - 1)
graphs = st.lists(st.tuples(nodes, nodes), max_size=14)  # with parallel edges, self-loops and islands
quick = settings(max_examples=100, derandomize=True, database=None, deadline=None)


def hops_from_the_nearest_root(edges, roots):
    adjacency = np.zeros((NODES, NODES))
    for near, far in edges:
        adjacency[near, far] = 1
    return shortest_path(adjacency, directed=False, unweighted=True)[roots].min(axis=0)


@quick
@given(graphs, st.lists(nodes, min_size=1, max_size=3))
def test_every_connected_node_is_reached_nearest_first_by_a_shortest_path(edges, roots):
    tree = breadth_first(edges, *roots)
    hops = hops_from_the_nearest_root(edges, roots)

    assert set(tree.parent) == set(np.flatnonzero(np.isfinite(hops)))
    assert [hops[node] for node in tree.parent] == sorted(hops[np.isfinite(hops)])
    assert {node for node, parent in tree.parent.items() if parent is None} == set(roots)
    assert list(tree.edge_into) == [node for node in tree.parent if node not in roots]
    for node, edge in tree.edge_into.items():
        assert set(edges[edge]) == {node, tree.parent[node]}
        assert hops[node] == hops[tree.parent[node]] + 1


@quick
@given(graphs, nodes)
def test_every_connected_edge_is_in_the_tree_or_closes_a_loop_through_it(edges, root):
    tree = breadth_first(edges, root)
    connected = [edge for edge, (near, _) in enumerate(edges) if near in tree.parent]

    assert sorted([*tree.edge_into.values(), *tree.closing_edges]) == connected
    for edge in tree.closing_edges:
        near, far = edges[edge]
        *path, last = tree.loop_closed_by(near, far)
        assert (path[0], path[-1], last) == (near, far, near)
        assert len(set(path)) == len(path)
        assert all(tree.parent[one] == other or tree.parent[other] == one for one, other in pairwise(path))


def test_the_edges_at_a_node_are_taken_in_their_given_order():
    edges = [("e", "d"), ("b", "d"), ("root", "c"), ("b", "root"), ("c", "e"), ("b", "c")]
    tree = breadth_first(edges, "root")

    assert list(tree.edge_into.items()) == [("c", 2), ("b", 3), ("e", 4), ("d", 1)]
    assert tree.closing_edges == [5, 0]
    assert tree.loop_closed_by("e", "d") == ["e", "c", "root", "b", "d", "e"]
