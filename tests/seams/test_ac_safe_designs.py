"""AC correction wraps ADMM, custom participants and untraded envelopes, as it does central clearing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.designs.registry import DESIGNS
from tests.generated import ROOT
from tests.stack import SMALL

# Cheap night power, and storage that wants it, pull the voltage down to where the linear model is too high.
NIGHT = SMALL | {
    "bus.transport": "memory",
    "upstream.connected": True,
    "upstream.import_c_per_kwh": 5,
    "upstream.export_c_per_kwh": 0,
    "time.start": "2012-12-06T01:00",
    "time.steps": 3,
    "time.horizon": 4,
}
LOAD = "feedermarket.participants:FlexibleLoad"
DESIGN_SETTINGS = {
    "central": {},
    "admm": {"market.clearing": "admm"},
    "custom": {"market.clearing": "admm", "participants": [{"model": LOAD, "node": "11"}]},
    "untraded": {"market.limit_trading": False},
}


@pytest.fixture
def run_of(run_once):
    def run_of(design, ac_safe):
        settings = NIGHT | DESIGN_SETTINGS[design] | {"envelopes.ac_safe": ac_safe}
        return feedermarket.open_run(run_once(f"night-{design}-{ac_safe}", settings))

    return run_of


@pytest.mark.parametrize("design", ["admm", "custom", "untraded"])
def test_the_ac_voltages_hold_and_the_losses_are_bought(run_of, design):
    linear, safe = run_of(design, False), run_of(design, True)
    bought_kw = safe.dispatch.groupby("step").p_kw.sum() + safe.prices.upstream_kw

    assert linear.voltages.v_ac_pu.min() < 0.948
    assert safe.voltages.v_ac_pu.min() >= 0.9495
    assert safe.voltages.v_ac_pu.min() < 0.9515 or design == "untraded"  # there, an envelope that is not used is lost
    assert safe.table("metrics").ac_checks[0] > 1
    assert_allclose(0.5 * bought_kw, safe.table("totals").losses_kwh, rtol=0.021, atol=0.01)
    assert safe.verify(participants=[LOAD] if design == "custom" else []) == []


def test_admm_gives_the_central_result(run_of):
    private, central = run_of("admm", True), run_of("central", True)
    assert private.summary["welfare_c"] == pytest.approx(central.summary["welfare_c"], rel=1e-4)
    assert_allclose(private.table("nodes").energy_c_per_kwh, central.table("nodes").energy_c_per_kwh, atol=0.05)


def test_untraded_envelopes_are_issued_anew_for_each_proposal(run_of):
    run = run_of("untraded", True)
    numbers = [
        [message["attempt"] for message in run.messages(step=0, kind=kind)] for kind in ("envelopes", "proposal")
    ]
    assert numbers[0] == numbers[1] == list(range(run.table("metrics").ac_checks[0]))


def test_untraded_envelopes_are_no_tighter_than_their_own_dispatch_needs(tmp_path):
    """On an island no losses are bought, so only this rule keeps the search from stopping at its first overshoot."""
    island = {"upstream.connected": False, "time.start": "2012-12-06T12:00", "time.steps": 1, "envelopes.ac_safe": True}
    run = feedermarket.run(out=tmp_path, settings=NIGHT | DESIGN_SETTINGS["untraded"] | island)
    (*_, cleared), (*_, measured) = (run.messages(step=0, kind=kind, arrays=True) for kind in ("request", "ac_check"))
    used_pu, found_pu = (np.array(message["ac_error"])[:, 0] / (2 * 0.4**2) for message in (cleared, measured))

    assert found_pu.max() > 0.002
    assert_allclose(used_pu, found_pu, atol=0.0016)


def test_the_manual_gives_the_reason_of_every_refusal():
    page = (ROOT / "docs" / "designs.md").read_text(encoding="utf-8")
    table = [line for line in page.splitlines() if line.startswith("|")]
    for design in DESIGNS:
        for feature, reason in design.traits.refuses.items():
            setting = feature.value.split(" = ")[0].removesuffix(" above 1").removeprefix("a limit on the ").split()[0]
            assert any(reason.removesuffix(".") in line and setting in line for line in table), (design, feature)


def test_a_limit_that_losses_alone_violate_is_named_when_the_search_gives_up(tmp_path):
    weak = {"fleet.aggregators": 4, "feeder.base_kv": 0.25, "upstream.connected": True, "envelopes.ac_safe": True}
    one_short_round = {"bus.transport": "memory", "time.steps": 1, "time.horizon": 4}
    with pytest.raises(feedermarket.RunError, match=r"in 50 tries .* error alone violates v_min:12,"):
        feedermarket.run(out=tmp_path / "run", settings=weak | one_short_round)
