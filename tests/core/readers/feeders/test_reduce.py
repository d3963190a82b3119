from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedNetwork, Source
from feedermarket_core.readers.feeders.reduce import reduce_network
from tests.core.readers.feeders.feeder_files import lines_of, notes_of, quick, voltages


def network_of(*branches, sources=("0",)):
    kv = {bus: 1.0 for branch in branches for bus in (branch.near, branch.far)}
    return ParsedNetwork(
        "test", [Path("net")], kv, list(branches), sources=[Source(f"grid {s}", s, 1.02) for s in sources]
    )


def line(near, far, z_pu=0.01 + 0.01j, **more):
    return ParsedBranch(f"line {near}-{far}", str(near), str(far), z_pu, **more)


def nodal_voltages(network):
    """Voltage magnitudes by an independent power flow on the admittance matrix of the unreduced network."""
    count = len(network.kv)
    y, drawn = np.zeros((count, count), complex), np.zeros(count, complex)
    for branch in network.branches:
        ends = [int(branch.near), int(branch.far)]
        tap = np.array([branch.ratio, -1])
        shunts = np.conj([branch.near_shunt_kva, branch.far_shunt_kva]) / 1e3
        y[np.ix_(ends, ends)] += np.outer(tap, tap) / branch.z_pu + np.diag(shunts)
    for bus, kva in network.loads:
        drawn[int(bus)] += kva / 1e3
    v = np.full(count, 1.02, complex)
    for _ in range(100):
        v[1:] = np.linalg.solve(y[1:, 1:], -np.conj(drawn / v)[1:] - y[1:, 0] * v[0])
    return {str(bus): abs(volts) for bus, volts in enumerate(v)}


@quick
@given(st.integers(0, 10**6))
def test_taps_shunts_and_parallel_branches_from_either_end_keep_their_voltages(seed):
    random = np.random.default_rng(seed)
    branches = []
    for bus in range(1, 7):
        parent = random.integers(bus)
        angle = 1 + 1j * random.uniform(0.2, 3)
        for _ in range(random.integers(1, 4)):
            shunts = {f"{end}_shunt_kva": complex(*random.uniform(-20, 20, 2)) for end in ("near", "far")}
            ends = random.permutation([parent, bus])
            branches.append(
                line(*ends, angle * random.uniform(0.005, 0.02), ratio=random.uniform(0.97, 1.03), **shunts)
            )
    network = network_of(*branches)
    network.loads = [(bus, complex(*random.uniform(-50, 100, 2))) for bus in network.kv]
    expected = nodal_voltages(network)
    assert voltages(reduce_network(network)) == pytest.approx(expected, abs=1e-7)


def test_parallel_lines_are_full_when_the_first_one_is():
    file = reduce_network(network_of(line(0, 1, 0.01, limit_kva=100), line(1, 0, 0.03, limit_kva=100)))
    assert file.feeder.lines[0].limit_kva == pytest.approx(100 / 0.75)
    assert "in parallel: line 0-1 + line 1-0" in notes_of(file)


def test_transformers_behind_a_closed_coupler_are_parallel_and_no_mesh():
    file = reduce_network(network_of(line(0, 1, 0.1j), line(0, 2, 0.1j), line(1, 2, 0j, limit_kva=5), line(2, 3)))
    lines = lines_of(file)
    assert (lines["1"].x_ohm, lines["2"].x_ohm, lines["2"].limit_kva) == (0.05, 0, None)


def test_a_line_that_a_switch_bypasses_is_dropped():
    file = reduce_network(network_of(line(0, 1), line(1, 0, 0j)))
    assert [line.r_ohm for line in file.feeder.lines] == [0]
    assert "joined with no impedance: line 0-1" in notes_of(file)


def test_the_root_chooses_among_separate_feeders():
    network = network_of(line(0, 1), line(2, 3), sources="02")
    network.loads = [("1", 7 + 0j), ("3", 5 + 0j)]
    file = reduce_network(network, root="2")
    assert (file.feeder.nodes(), [load.kw for load in file.loads]) == (["2", "3"], [5])
    assert "with 7 kW of load, as no closed line joins them to the root: 0, 1" in notes_of(file)


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (network_of(line(0, 1), line(1, 2), line(2, 3), line(3, 1)), {}, "closes the loop 2 - 1 - 3 - 2"),
        (network_of(line(0, 1), sources="01"), {}, "grid 0 at bus 0, grid 1 at bus 1"),
        (network_of(line(0, 1), sources="01"), {"root": "0"}, "grid 1 at bus 1 is a second source"),
        (network_of(line(0, 1), sources=""), {}, "no source"),
        (network_of(line(0, 1)), {"root": "1"}, "a source only at bus 0"),
        (network_of(line(0, 1)), {"base_kv": 11}, "the file's buses are at 1 kV"),
        (network_of(line(0, 1, -0.1j)), {}, "negative resistance or reactance"),
        (network_of(line(0, 1, ratio=25)), {}, "multiplies the voltage in pu by 25"),
        (network_of(line(0, 1), line(0, 1, shift_degrees=150)), {}, "different phase shifts"),
        (network_of(line(0, 1, ratio=1.05), line(0, 1, 0j)), {}, "also joined directly"),
        (network_of(*(line(bus, bus + 1) for bus in range(limits.NODES))), {}, "5,001 buses"),
    ],
)
def test_what_is_no_radial_feeder_is_refused(network, options, message):
    with pytest.raises(InputError, match=message):
        reduce_network(network, **options)
