"""Which network model a scenario gets, and what follows from that."""

import tomllib

import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.writing import write_scenario
from tests.core.scenario.scenarios import build

LINES = [{"from": "0", "to": "1", "r_ohm": 0.1, "x_ohm": 0.05}, {"from": "1", "to": "2", "r_ohm": 0.1, "x_ohm": 0.05}]


@pytest.mark.parametrize(
    ("settings", "has_circuit", "ac_safe"),
    [
        ({}, True, True),
        ({"envelopes__ac_safe": False}, True, False),
        ({"market__clearing": "admm"}, True, True),
        ({"market__clearing": "none"}, True, False),
        ({"market__clearing": "peer"}, False, False),
        ({"feeder__phases": "balanced"}, False, False),
        ({"feeder__phases": "balanced", "envelopes__ac_safe": True}, False, True),
    ],
    ids=str,
)
def test_an_opendss_file_has_phases_and_is_ac_safe_wherever_it_can_be(scripted, settings, has_circuit, ac_safe):
    setup = scripted(**settings).setup
    assert (setup.feeder.circuit is not None, setup.connections is not None) == (has_circuit, has_circuit)
    assert setup.ac_safe is ac_safe


def test_the_built_in_feeder_is_balanced_unless_phases_are_asked_for():
    balanced, phased = build().setup, build(feeder__phases="each").setup
    assert (balanced.feeder.circuit, balanced.warnings, balanced.ac_safe) == (None, None, False)
    assert (phased.nodes, phased.fleet_sha256) == (balanced.nodes, balanced.fleet_sha256)
    assert phased.connections == [f"{node}.abc" for node in balanced.nodes]


def test_peer_clearing_refuses_phases():
    with pytest.raises(InputError, match=r'feeder.phases = "each" does not work with market.clearing = "peer"'):
        build(feeder__phases="each", market__clearing="peer")


@pytest.mark.parametrize("stated", [None, False, True])
def test_a_written_scenario_keeps_whether_ac_safe_is_set(stated):
    scenario = load_scenario(None, {} if stated is None else {"envelopes.ac_safe": stated})
    from_toml = Scenario.model_validate(tomllib.loads(write_scenario(scenario)))
    for copy in (scenario, from_toml, Scenario.model_validate(scenario.model_dump())):
        assert copy.envelopes.ac_safe is bool(stated)
        assert (copy.is_ac_safe(has_phases=True), copy.is_ac_safe(has_phases=False)) == (
            stated is not False,
            bool(stated),
        )


def test_a_run_that_began_balanced_is_rebuilt_balanced(scripted, tmp_path):
    """Before there were phases, a stored scenario had no `phases`, and a widened band was among the setup's notes."""
    built = scripted(feeder__phases="balanced", feeder__v_root_pu=1.06)
    assert built.setup.warnings
    folder = RunFolder.create(tmp_path / "run", built)
    folder.setup = built.setup.model_copy(update={"warnings": None, "notes": built.setup.warnings})
    stored = folder.path / "scenario.toml"
    stored.write_text(stored.read_text().replace('phases = "balanced"\n', ""))
    scenario = load_scenario(stored, {})

    assert scenario.feeder.phases == "auto"
    assert folder.rebuild(scenario).setup.encode() == built.setup.encode()


def test_a_run_with_phases_is_rebuilt_unless_its_source_file_has_changed(scripted, write, tmp_path):
    built = scripted(feeder__source_file=write("source.csv", "time,v_pu", "00:00,1.01"))
    folder = RunFolder.create(tmp_path / "run", built)
    scenario = load_scenario(folder.path / "scenario.toml", {})
    assert folder.rebuild(scenario).setup.encode() == built.setup.encode()

    write("source.csv", "time,v_pu", "00:00,1.02")
    with pytest.raises(InputError, match=r"the file in feeder\.source_file has changed"):
        folder.rebuild(scenario)


def test_a_line_with_no_rating_can_be_derated_with_phases():
    event = {"kind": "derate", "at": "12:00", "hours": 1, "line": "2", "limit_kva": 20, "announced": True}
    built = build(
        feeder__lines=LINES, feeder__base_kv=0.4, feeder__phases="each", fleet__homes_per_aggregator=1, events=[event]
    )
    first, second = built.setup.feeder.lines
    ratings_kva = built.context.ratings_kva(0)[[branch.far == "2" for branch in built.context.network.branches]]

    assert first.limit_kva is None
    assert second.limit_kva >= 3 * built.fleet.p_max_kw.sum(), "out of reach even if all homes were on one phase"
    assert ratings_kva[:, 24].tolist() == [20] and ratings_kva[:, 0].tolist() == [second.limit_kva]
