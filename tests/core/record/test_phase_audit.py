"""What `verify` finds in a forged run with phases."""

import shutil

import pytest

import feedermarket
from feedermarket_core.market.ac_safe import CorrectionSearch
from tests.forgery import forge, raised

GRID, REQUEST = ("grid", "dnsp"), ("request", "coordinator")


@pytest.fixture
def copy(country_run, tmp_path):
    return shutil.copytree(country_run, tmp_path / "copy")


def test_a_log_that_is_written_again_unchanged_verifies(copy):
    assert forge(copy, 1, {}) == ""


@pytest.mark.parametrize(
    ("message", "key", "edit", "said"),
    [
        (GRID, "port_v_pu", lambda v_pu: [v_pu[0] - 1e-4, *v_pu[1:]], "port_v_pu in the grid's state is not"),
        (GRID, "phase_v_pu", lambda v_pu: v_pu[:, ::-1], "phase_v_pu in the grid's state is not"),
        (GRID, "settings", lambda taps: [taps[0] + 0.00625, *taps[1:]], "settings in the grid's state is not"),
        (GRID, "loading", lambda loading: [0.9 * share for share in loading], "loading in the grid's state is not"),
        (REQUEST, "bound", lambda bound: 1.01 * bound, "the bounds that were shared out are not"),
        (REQUEST, "ac_error", lambda error: error - 0.1 * abs(error), "a grid limit is exceeded"),
        (REQUEST, "load_kw", lambda load_kw: load_kw + 1, "not for the capability that was offered"),
        (REQUEST, "losses_kw", raised, "the balance is off"),
        (("envelopes", "dnsp"), "p_kw", lambda limit_kw: 1.5 * limit_kw, "limit trades do not balance"),
        (("envelopes", "dnsp"), "import_limit_kw", lambda limit_kw: limit_kw + 100, "not safe at any use"),
    ],
)
def test_a_changed_message_is_found_even_under_a_new_seal(copy, message, key, edit, said):
    assert said in forge(copy, 1, {message: [(key, edit)]})


def test_a_coordinator_that_ignores_the_ac_check_is_found(country_settings, tmp_path, monkeypatch):
    monkeypatch.setattr(CorrectionSearch, "accepts", lambda *_: True)
    settings = country_settings | {"time.start": "2012-12-06T13:00:00", "time.steps": 1, "feeder.v_max_pu": 1.03}
    [problem] = feedermarket.run(out=tmp_path, settings=settings).verify()
    assert problem.startswith("step 0: the limits are AC-safe, but ")
