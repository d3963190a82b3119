import json
import shutil

import pytest

import feedermarket
from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.stack import MEMORY, SMALL, files_that_hold

SHIPPED = ["feedermarket.participants:HeatPump", "feedermarket.participants:FlexibleLoad"]
ADMM = SMALL | {"market.clearing": "admm"}
NAMED = [word for model in SHIPPED for word in ("--participant", model)]

CODE = """
import cvxpy as cp
from feedermarket import Model, Participant

class Mine(Participant):
    def model(self, x, u, steps):
        {line}
        return Model(power_kw=u[0], utility_c={utility}, constraints=[u >= 0, u <= 1])
"""


@pytest.fixture(scope="module")
def shipped(run_once):
    cold = {"model": SHIPPED[0], "node": "8", "parameters": {"start_deg_c": 18.5}}
    return run_once(
        "custom-participants",
        ADMM | {"participants": [cold, {"model": SHIPPED[1], "node": "4", "parameters": {"size_kw": 40}}]},
    )


@pytest.mark.slow
def test_the_shipped_participants_do_what_their_economics_say(shipped):
    run = feedermarket.open_run(shipped)
    price = run.table("nodes").query("node == '4'").energy_c_per_kwh.to_numpy()
    drawn_kw = -run.dispatch.query("aggregator == 'FlexibleLoad-1'").p_kw.to_numpy()
    inside = [state["own_state"][0] for state in run.messages(kind="state", aggregator="HeatPump-1")]

    assert 30 / (1 + drawn_kw) == pytest.approx(price, abs=0.02)
    assert 18.5 < inside[0] < inside[-1] < 23
    assert run.verify(equilibrium=True, participants=SHIPPED) == []


@pytest.mark.slow
def test_no_code_is_loaded_on_the_word_of_a_run_folder(shipped, tmp_path, cli):
    copy = shutil.copytree(shipped, tmp_path / "copy")
    (copy / "summary.json").write_text(json.dumps({"status": "interrupted"}))
    (copy / "planted.py").write_text(f"open({str(tmp_path / 'loaded')!r}, 'w').close()")
    scenario = copy / "scenario.toml"
    scenario.write_text(scenario.read_text().replace(SHIPPED[0], "planted:HeatPump"))
    for command in ("verify", "resume"):
        status, _, errors = cli(command, copy)
        assert (status, "--participant" in errors) == (2, True)
    assert cli("resume", copy, *NAMED)[0] == cli("verify", copy, *NAMED)[0] == 0
    assert not (tmp_path / "loaded").exists()


def mine(folder, utility="u[0]", line="pass"):
    (folder / "mine.py").write_text(CODE.format(utility=utility, line=line))
    return {"participants": [{"model": f"{folder / 'mine.py'}:Mine", "node": "4", "id": "pool"}]}


@pytest.mark.parametrize(
    ("code", "settings", "message"),
    [
        ({"utility": "3 * u[0] + cp.exp(u[0])"}, ADMM, r"pool .*the term exp\(u\[0, .* of utility_c is not concave"),
        ({"utility": "cp.sum(u)"}, ADMM, "one entry for each of the 12 steps"),
        ({"line": "1 / 0"}, ADMM, r"participant pool .*ZeroDivisionError.*mine\.py line 7"),
        ({}, SMALL, 'participants needs market.clearing = "admm"'),
    ],
)
def test_a_model_that_cannot_be_cleared_is_refused_before_the_run(tmp_path, code, settings, message):
    with pytest.raises(InputError, match=message):
        build_scenario(load_scenario(None, settings | mine(tmp_path, **code)))


def test_an_exception_in_a_later_round_names_the_participant(tmp_path):
    settings = ADMM | MEMORY | mine(tmp_path, line="assert steps.times[0].hour < 12, 'too late'")
    with pytest.raises(feedermarket.RunError, match=r"step 2: participant pool .*too late"):
        feedermarket.run(out=tmp_path / "run", settings=settings)
    assert "(mine.py line 7)" in feedermarket.open_run(tmp_path / "run").summary["error"]
    assert files_that_hold(tmp_path / "run", tmp_path.name) == []
