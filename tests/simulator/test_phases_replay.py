"""Runs with phases, checked against OpenDSS and against the balanced model."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import feedermarket
from feedermarket_core.record.folder import RunFolder
from tests.circuits import BALANCED, BALANCED_FLEET, random_feeder, settings_in
from tests.replay import faults, replay


@pytest.fixture(scope="module")
def street(street_run):
    return feedermarket.open_run(street_run)


@pytest.fixture(scope="module")
def country(country_run):
    return feedermarket.open_run(country_run)


@pytest.fixture(scope="module")
def replayed(street, country):
    return {"street": replay(street), "country": replay(country)}


@pytest.mark.parametrize("name", ["street", "country"])
def test_a_run_keeps_every_stated_limit_in_opendss_and_is_an_equilibrium(request, replayed, name):
    run = request.getfixturevalue(name)
    assert faults(run, replayed[name]) == []
    assert run.verify(equilibrium=True) == []
    assert (len(run.table("moved_limits")), run.summary["violation_steps"], run.summary["fallbacks"]) == (0, [], 0)


def test_a_priced_voltage_limit_is_reached_in_opendss(street, replayed):
    assert list(street.table("limits").limit) == ["v_max:two:a"] * 3
    assert list(replayed["street"].ports.query("connection == 'two'").v_pu) == pytest.approx([1.05] * 3, abs=0.002)


def test_a_priced_rating_is_reached_in_opendss(country, replayed):
    steps = country.table("limits").query("limit.str.startswith('thermal:transformer.pole')").step
    loading = replayed["country"].loadings.query("element == 'transformer.pole'").set_index("step").loading
    assert list(loading[steps]) == pytest.approx([1, 1], abs=0.01)


def test_prices_differ_between_the_phases_of_a_bus(street):
    prices = street.table("connections").query("node == 'top'").pivot(index="step", columns="phases")
    energy = prices.energy_c_per_kwh
    # Solar is spilled on phase a. Export on the other two lowers its voltage, and so earns more than the tariff.
    assert list(energy.a) == pytest.approx([0] * 3, abs=1e-4)
    assert energy[["b", "c"]].min(axis=None) > 15.5


def test_linear_voltages_follow_the_taps_of_their_step(country):
    boosted = country.voltages.query("node == 'boosted'")
    assert np.ptp(country.table("controls").query("element == 'transformer.ra'").setting) > 0.02
    assert list(boosted.v_pu) == pytest.approx(list(boosted.v_ac_pu), abs=0.005)


def test_regulators_and_the_capacitor_follow_the_load_of_the_mill(country):
    settings = country.table("controls").pivot(index="step", columns="element", values="setting")
    assert list(settings.pop("capacitor.mill")) == [0, 1, 1]
    assert (np.diff(settings, axis=0) > 0.005).all()


def with_table(run, name, table):
    """As much of a run as the replay reads, with one table replaced."""
    return SimpleNamespace(
        path=run.path, summary=run.summary, table=lambda wanted: table if wanted == name else run.table(wanted)
    )


@pytest.mark.parametrize(
    ("name", "rows", "column", "added", "said"),
    [
        ("connections", "connection == 'lamp'", "v_max_pu", 2e-4, "The voltage of lamp in step 1 is 2.00e-04 pu from"),
        ("connections", "connection == 'house'", "q_kvar", 8, "past its v_max"),
        ("connections", "connection == 'house'", "p_kw", 0.3, "transformer.pole is at 10"),
        ("controls", "element == 'transformer.ra'", "setting", -0.00625, "pu from OpenDSS's"),
        ("controls", "element == 'capacitor.mill'", "setting", -1, "pu from OpenDSS's"),
    ],
)
def test_the_replay_finds_a_table_that_is_wrong(country, name, rows, column, added, said):
    table = country.table(name)
    table.loc[table.eval(f"step == 1 and {rows}"), column] += added
    assert said in " ".join(faults(with_table(country, name, table)))


def test_a_limit_that_the_street_breaks_moves_by_what_is_needed_and_is_warned_of(country_settings, tmp_path):
    run = feedermarket.run(out=tmp_path, settings=country_settings | {"feeder.v_max_pu": 1.015})
    found, moved = replay(run), run.table("moved_limits")
    assert (faults(run, found), run.verify()) == ([], [])
    assert set(moved.cause) == {"street", "controls"}
    assert moved.moved_to.max() == pytest.approx(found.ports.v_pu.max(), abs=0.001)
    assert not run.dispatch.shed_kw.round(4).any()

    assert "past its v_max" in " ".join(faults(with_table(run, "moved_limits", moved[:0]), found))
    silent = SimpleNamespace(path=run.path, table=run.table, summary={"warnings": [], "violation_steps": []})
    uncounted, unsaid, unwarned = faults(silent, found)
    assert ("not counted" in uncounted, "No warning gives" in unsaid, "moved with no" in unwarned) == (True,) * 3


def test_no_limit_is_said_to_move_where_the_ac_flow_keeps_it(country_settings, tmp_path):
    """At the file's taps the first step is above the band. The regulators bring it down, so one check is enough."""
    run = feedermarket.run(out=tmp_path, settings=country_settings | {"upstream.connected": False})
    assert RunFolder(run.path).round(0).window.lift.max() > 0
    assert run.table("metrics").ac_checks[0] == 1
    assert len(run.table("moved_limits")) == 0
    assert (faults(run), run.verify()) == ([], [])
    assert run.dispatch.groupby("step").p_kw.sum().to_numpy() == pytest.approx(0, abs=0.01)


def test_the_source_follows_its_file_phase_by_phase(street, street_settings, tmp_path):
    times = pd.date_range("2012-12-06", periods=48, freq="30min")
    source = {"v_a_pu": 1 + 0.01 * (times.hour % 3), "v_b_pu": 1.01 + times.minute / 3000, "v_c_pu": 1.005}
    pd.DataFrame(source, times.strftime("%H:%M").rename("time")).to_csv(tmp_path / "source.csv")
    settings = street_settings | {"feeder.source_file": tmp_path / "source.csv"}
    run = feedermarket.run(out=tmp_path / "run", settings=settings)
    assert (faults(run), run.verify()) == ([], [])
    # The source is at 1.02, 1 and 1.01 on phase a, and a higher voltage leaves less room for export.
    assert run.dispatch.groupby("step").spill_kw.sum().idxmin() == 1
    assert (run.voltages.v_a_pu - street.voltages.v_a_pu).abs().max() > 0.01


# 2 has a neutral and a loop. 15 has a regulator, and a street that breaks a rating and the band by itself.
@pytest.mark.parametrize("seed", [2, 15, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 19, 34, 47, 91))])
def test_a_random_feeder_holds_in_opendss(tmp_path, seed):
    run = feedermarket.run(out=tmp_path / "run", settings=settings_in(tmp_path, *random_feeder(seed)))
    assert (faults(run), run.verify()) == ([], [])


def test_on_a_balanced_feeder_both_models_give_the_same_voltages_and_prices(tmp_path):
    settings = settings_in(tmp_path, BALANCED, BALANCED_FLEET) | {"envelopes.ac_safe": True}
    each, balanced = (
        feedermarket.run(out=tmp_path / model, settings=settings | {"feeder.phases": model})
        for model in ("each", "balanced")
    )
    assert each.voltages.v_ac_pu.max() == pytest.approx(1.05, abs=5e-4)
    assert np.ptp(each.table("nodes").energy_c_per_kwh) > 5
    for name, column, within in (
        ("voltages", "v_ac_pu", 1e-6),
        ("nodes", "energy_c_per_kwh", 1e-3),
        ("nodes", "reactive_c_per_kvarh", 1e-3),
        ("nodes", "p_kw", 1e-3),
    ):
        one, other = (run.table(name).set_index(["step", "node"])[column].to_dict() for run in (each, balanced))
        assert one == pytest.approx(other, abs=within)
