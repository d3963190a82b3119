"""A comparison's variants in processes of their own."""

import signal
from contextlib import contextmanager

import pandas as pd
import pytest

import feedermarket
from feedermarket.studies import running
from feedermarket_core.base import limits
from feedermarket_core.base.cores import cores
from tests.stack import LONGER, SMALL, Launched, as_options, differences, is_alive, wait_for

needs_two_cores = pytest.mark.skipif(cores() < 2, reason="on one core, variants run one after the other")


def test_each_variant_gives_the_tables_that_it_gives_alone(tmp_path, small_run, monkeypatch, capsys):
    monkeypatch.setattr(running, "cores", lambda: 2)
    monkeypatch.setattr(running, "_FEW_ROUNDS", 0)
    study = feedermarket.compare(out=tmp_path, vary={"seed": [1, 0, 2]}, settings=SMALL, progress=True)
    said = [line.split()[0] for line in capsys.readouterr().err.splitlines() if not line.startswith("round")]

    assert said == ["running", "running", "1", "running", "2", "3"]
    assert differences(tmp_path / study.table.run[1], small_run) == []
    assert study.table.welfare_c.nunique() == 3


def test_variants_that_are_too_large_together_take_turns(monkeypatch):
    monkeypatch.setattr(running, "cores", lambda: 3)
    half = limits.WINDOW_VALUES // 2

    assert [running._has_room([half], size) for size in (half, half + 1)] == [True, False]
    assert [running._has_room([1] * count, 1) for count in (2, 3)] == [True, False]


@contextmanager
def comparing(out, settings):
    study = Launched(out, "compare", "--vary", "seed=0,1", "--out", out, *as_options(settings))
    try:
        wait_for(lambda: len(list(out.glob("runs/*/log/000000.jsonl.gz"))) == 2)
        yield study
    finally:
        study.popen.kill()
        study.popen.communicate()


@pytest.mark.slow
@needs_two_cores
def test_a_variant_whose_process_dies_stops_no_other(tmp_path):
    with comparing(tmp_path, LONGER | {"time.steps": 120}) as study:
        study.process("variant").kill()
        assert study.finish() == 1

    assert "its process died: killed by SIGKILL" in study.stderr
    assert sorted(pd.read_csv(tmp_path / "comparison.csv").status) == ["complete", "failed"]


@pytest.mark.slow
@needs_two_cores
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_no_variant_outlives_its_comparison(tmp_path, sent):
    with comparing(tmp_path, SMALL | {"time.steps": 2000}) as study:
        processes = study.parent.children(recursive=True)
        study.popen.send_signal(sent)
        study.finish()
        wait_for(lambda: not any(map(is_alive, processes)), 20)

    assert (len(processes), "Traceback" in study.stderr) == (3, False)
