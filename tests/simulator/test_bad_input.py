import pytest

import feedermarket
from tests.stack import command

LOOP = "[" + ", ".join(f'{{from="{a}", to="{b}", r_ohm=0.1, x_ohm=0.1}}' for a, b in ("01", "12", "20")) + "]"


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["fleet.agregators=3", "time.steps=0"], ["Did you mean 'aggregators'", "time.steps"]),
        (["market.solver=piqb"], ["Did you mean 'piqp'"]),
        (["feeder.base_kv=nan"], ["feeder.base_kv", "finite"]),
        ([f"feeder.lines={LOOP}", 'fleet.nodes=["7"]'], ["closes the loop", "'7' is not a node"]),
        (["meters.file=nowhere.csv"], ["nowhere.csv"]),
        (["seed"], ["KEY=VALUE"]),
    ],
)
def test_bad_settings_exit_2_with_every_problem_and_leave_no_folder(tmp_path, cli, settings, said):
    status, _, errors = cli(
        "run", "--out", tmp_path / "run", *(word for setting in settings for word in ("--set", setting))
    )
    assert status == 2
    assert [words for words in said if words not in errors] == []
    assert not (tmp_path / "run").exists()


def test_an_existing_folder_is_never_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    done = command("run", "--out", tmp_path)
    assert (done.returncode, "already exists" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_init_writes_a_file_once(tmp_path, cli):
    assert cli("init", tmp_path / "day.toml", "--set", "seed=7")[0] == 0
    assert cli("init", tmp_path / "day.toml")[0] == 2
    assert "\nseed = 7\n" in (tmp_path / "day.toml").read_text()


def test_reading_what_a_run_does_not_have_is_bad_input(small_run, tmp_path, cli):
    assert "no step 4" in cli("case", small_run, "--step", 4, "--out", tmp_path / "case.json")[2]
    assert "Did you mean 'prices'" in cli("log", small_run, "--kind", "price")[2]
    assert cli("verify", tmp_path)[0] == 2
    with pytest.raises(feedermarket.InputError, match="Did you mean 'voltages'"):
        feedermarket.open_run(small_run).table("voltage")
