import numpy as np
import pytest
from numpy.testing import assert_allclose

from feedermarket_core.network import ieee13
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.radial import RadialNetwork
from tests.core.market.printed import printed_rows
from tests.core.market.windows import feeder_of


def random_tree(seed, nodes=12):
    """Lines in any order and written from either end, half of them rated."""
    rng = np.random.default_rng(seed)
    lines = []
    for far in rng.permutation(range(1, nodes)):
        ends = rng.permutation([rng.integers(far), far]).tolist()
        rating = rng.uniform(10, 99) if rng.random() < 0.5 else None
        lines.append(
            {"from": ends[0], "to": ends[1], "r_ohm": rng.random(), "x_ohm": rng.random(), "limit_kva": rating}
        )
    return Feeder(root="0", base_kv=2.4, v_root_pu=1.02, v_min_pu=0.94, v_max_pu=1.06, lines=lines)


@pytest.mark.parametrize("seed", range(5))
def test_rows_follow_the_lindistflow_formula(seed):
    feeder = random_tree(seed)
    network = RadialNetwork(feeder, ["7", "0", "3", "11", "3", "5"])
    per_kw, per_kvar, bound = printed_rows(feeder, network.point_names, list(network.constraint_index))

    assert len(network.constraint_index) == sum(10 if line.limit_kva else 2 for line in feeder.lines)
    assert_allclose(network.per_kw, per_kw, atol=1e-15)
    assert_allclose(network.per_kvar, per_kvar, atol=1e-15)
    assert_allclose(network.bound, bound)


def test_an_injection_raises_each_voltage_by_the_impedance_that_their_paths_share():
    feeder = Feeder(root="0", base_kv=2.4, v_root_pu=1.01, v_min_pu=0.95, v_max_pu=1.05, lines=ieee13.LINES)
    network = RadialNetwork(feeder, ["11"])
    v_pu = dict(zip(network.nodes, network.voltages_pu(np.array([[300.0]]), np.array([[-40.0]]))[:, 0], strict=True))
    shared_ohm = {"0": (0, 0), "5": (0.0705, 0.2261), "8": (0.141, 0.4522), "11": (0.408, 0.5805)}
    for node, (r, x) in shared_ohm.items():
        assert (2.4 * v_pu[node]) ** 2 == pytest.approx((2.4 * 1.01) ** 2 + 2 * (300 * r - 40 * x) / 1000)


def test_thermal_rows_are_an_octagon_with_its_corners_on_the_rating():
    network = RadialNetwork(feeder_of([("a", "b", 0.1, 0.1, 50.0)]), ["b"])
    angle = np.arange(16)[None] * np.pi / 8
    filled = network.usage(50 * np.cos(angle), 50 * np.sin(angle)) / network.bound[:, None]
    fullest = filled[[constraint.is_thermal for constraint in network.constraints]].max(axis=0)

    assert_allclose(fullest[::2], 1)
    assert_allclose(fullest[1::2], 1 / np.cos(np.pi / 8))
