"""The compiled power flow's two ways to the ports' voltages, and its shortcuts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from feedermarket_core.network.phased import admittance as admittance_module
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.record.folder import RunFolder
from tests.core.network.streets import model_of, street


def injections_kva(circuit, seed, cases=12):
    kw, kvar = np.random.default_rng(seed).normal(size=(2, len(circuit.customers), cases))
    return 3 * kw + 1j * kvar


@settings(derandomize=True, database=None, deadline=None, max_examples=20)
@given(st.lists(st.sampled_from(["a", "b", "c", "ab", "bc"]), min_size=1, max_size=8), st.integers(0, 2**32 - 1))
def test_the_voltages_draw_the_power_that_was_asked_for(phases, seed):
    circuit = street(phases, more_buses=2).circuit
    admittance, kva = Admittance(circuit), injections_kva(circuit, seed)
    volts = CircuitFlow(admittance).settle(kva).volts
    port_amps = (admittance.port_va(kva) / (admittance.ports @ volts)).conj()

    assert_allclose(
        volts, admittance.factors.solve(admittance.source_amps() + admittance.ports.T @ port_amps), atol=1e-5
    )


def test_the_sparse_factors_give_what_the_dense_impedances_do_while_controls_act(country_run, monkeypatch):
    circuit = RunFolder(country_run).setup.feeder.circuit
    dense, kva = Admittance(circuit), 10 * injections_kva(circuit, 0) - 30
    by_dense = CircuitFlow(dense).settle(kva)
    monkeypatch.setattr(admittance_module, "_SOLVE_WORK", 0)
    sparse = Admittance(circuit)
    by_sparse = CircuitFlow(sparse).settle(kva)

    assert (dense.per_port_amp is not None, sparse.per_port_amp, by_dense.is_solved.all()) == (True, None, True)
    assert np.unique(by_dense.settings, axis=1).shape[1] > 1
    assert (by_sparse.settings == by_dense.settings).all()
    assert_allclose(by_sparse.volts, by_dense.volts, rtol=1e-8, atol=1e-6)


def test_a_case_with_no_solution_spoils_no_other():
    circuit = street().circuit
    flow, kva = CircuitFlow(Admittance(circuit)), injections_kva(circuit, 1)
    without = flow.settle(kva).volts
    kva[:, 3] = -1e4
    state = flow.settle(kva)

    assert np.flatnonzero(~state.is_solved).tolist() == [3]
    assert (state.volts == without)[:, state.is_solved].all()


@pytest.mark.parametrize("limit_kva", [None, 30])
def test_the_monitored_conductors_are_enough_for_the_errors_and_the_losses(limit_kva):
    states, steps = model_of(street("abca", limit_kva=limit_kva, more_buses=3)).states, np.zeros(12, int)
    kva = injections_kva(states.admittance.circuit, 2)
    whole, some = (states.settle(steps, kva, everywhere=everywhere) for everywhere in (True, False))

    assert limit_kva or (some.volts == 0).any()
    assert_allclose(states.error(steps, kva, some), states.error(steps, kva, whole), atol=1e-9)
    assert_allclose(states.losses_kw(steps, some), states.losses_kw(steps, whole), atol=1e-9)
