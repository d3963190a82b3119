from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.base.errors import RunError
from feedermarket_core.market.clearing import clear
from feedermarket_core.market.private import admm
from feedermarket_core.market.private.peer import Peer
from feedermarket_core.market.response import respond
from feedermarket_core.model.charges import Charges
from feedermarket_core.model.fleet import Fleet
from tests.core.market.windows import congested_windows, random_window, rated_window

WINDOWS = {name: window for name, (window, _) in congested_windows().items()} | {"rated": rated_window()}
WINDOWS["charged"] = replace(WINDOWS["upstream"], charges=Charges(np.arange(6.0), np.array([2, 0, -2, 1, -1, 3.0])))


def plans(window, fleet, signals):
    response = respond(fleet, signals.local_prices(replace(window, fleet=fleet)))
    return np.array([response.p_kw[0], response.q_kvar[0]])


def by_admm(window):
    connections = {name: getattr(window.fleet, name) for name in ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")}
    blind = replace(window, fleet=replace(Fleet.empty(6, 6), **connections, net_supply_kw=np.full((6, 6), 10.0)))
    market = admm.AdmmIteration(blind, admm.Signals.cold(6, 6))
    while not (agreed := market.step(plans(window, window.fleet, market.signals))):
        pass
    return agreed


@pytest.mark.parametrize("name", WINDOWS)
def test_admm_finds_the_central_prices_without_the_aggregators_data(name):
    window = WINDOWS[name]
    agreed, central = by_admm(window), clear(window)
    assert_allclose(
        *(result.prices.at_points(window.network, window.step_hours)[0] for result in (agreed, central)), atol=0.02
    )
    assert_allclose(agreed.upstream[0], central.upstream_kw, atol=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_admm_reaches_the_central_welfare_at_any_convex_rates(seed):
    """At high rates many trade nothing, and the prices are not unique. Storage power still is."""
    rng, highest = np.random.default_rng(seed), (3, 40)[seed // 4]
    on_imports = rng.uniform(0, highest, 6)
    charges = Charges(on_imports, np.maximum(rng.uniform(-highest, highest, 6), -on_imports))
    window = replace(random_window(seed, upstream=WINDOWS["upstream"].upstream if seed % 2 else None), charges=charges)

    def welfare_c(dispatch, upstream_kw):
        utility_c = window.fleet.utility_c(dispatch.u_kw, dispatch.shed_kw, 0.5, window.lost_load_c_per_kwh).sum()
        return utility_c - window.upstream.cost_c(upstream_kw, 0.5).sum() - window.charges_c(dispatch.p_kw).sum()

    agreed, central = by_admm(window), clear(window)
    dispatch = respond(window.fleet, agreed.signals.local_prices(window)).at(*agreed.plans)
    assert len(agreed.residuals) < 100
    assert_allclose(dispatch.u_kw, central.dispatch.u_kw, atol=0.01)
    expected_c = welfare_c(central.dispatch, central.upstream_kw)
    assert welfare_c(dispatch, agreed.upstream[0]) == pytest.approx(expected_c, abs=0.05)


def test_admm_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(admm, "MOST_ITERATIONS", 3)
    with pytest.raises(RunError, match=r"did not converge in 3 iterations: .*dual residual"):
        by_admm(WINDOWS["island"])


@pytest.mark.parametrize("name", ["island", "upstream", "rated", "charged"])
def test_peers_find_the_central_prices_with_voltage_and_thermal_limits(name):
    window = WINDOWS[name]
    network = window.network
    nodes = range(len(network.nodes))
    fleets = [
        Fleet.join(
            [
                Fleet.empty(0, 6),
                *(window.fleet.part(i, i + 1) for i in np.flatnonzero(network.point_node[window.point] == node)),
            ]
        )
        for node in nodes
    ]
    peers = [Peer(window, network, node, fleets[node], window.by_point(np.ones(6))) for node in nodes]

    def sweep_up(node, combine):
        return combine(node, [sweep_up(child, combine) for child in 1 + np.flatnonzero(network.tree.parent == node)])

    def offer(node, below):
        answers = plans(window, fleets[node], peers[node].signals) if len(fleets[node]) else np.zeros((2, 0, 6))
        return peers[node].upward(answers, below)

    for _ in range(1000):
        sweep_up(0, offer)
        for node in nodes:
            peers[node].downward(peers[network.tree.parent[node - 1]].at_node if node else None)
        whole = sweep_up(0, lambda node, below: peers[node].tally(below))
        if not any(whole.certificate().failures()):
            break
        for peer in peers:
            peer.advance(whole)

    central = clear(window)
    limit_c = np.zeros(window.bound.shape)
    for peer in peers:
        limit_c[peer.voltage_constraints + peer.thermal_constraints] = peer.limit_c()
    found = replace(central.prices, energy_c_per_kwh=peers[0].at_node[0], limit_c=limit_c)
    assert not list(whole.certificate().failures())
    assert_allclose(found.at_points(network, 0.5)[0], central.prices.at_points(network, 0.5)[0], atol=0.05)
