"""The export and import limits of runs, tried in OpenDSS and against a published study."""

import numpy as np
import pandas as pd
import pytest

import feedermarket
from tests import circuits
from tests.generated import ROOT
from tests.replay import BAND_PU, OVERLOAD
from tests.stack import MEMORY
from tests.uses import Uses

FEEDERS = ROOT.parent / "shared" / "data" / "feeders"
needs_public_feeders = pytest.mark.skipif(not FEEDERS.is_dir(), reason="the public feeders are not beside the checkout")

ONE_STEP = MEMORY | {"market.clearing": "envelopes", "upstream.connected": True, "time.steps": 1, "time.horizon": 1}
NOON, EVENING = "2012-12-06T12:00:00", "2012-12-06T20:00:00"


def grown(limit_kw, most_kw):
    """By 2%, and by two watts, which is what a limit next to zero is found to."""
    return np.minimum(1.02 * limit_kw + 0.002, most_kw)


def check_limits(run, safe_for="any_use", sharing="equal_kw"):
    """The limits are safe, and each stage is at its cap or unsafe when it grows. It gives those that are not capped."""
    uses = Uses(run.path)
    worst_of = uses.at_any_use if safe_for == "any_use" else uses.at_full_use
    homes, [request] = uses.homes, run.messages(step=0, kind="request", arrays=True)
    export_kw, import_kw, load_kw = homes[["export_limit_kw", "import_limit_kw", "uncontrolled_import_kw"]].to_numpy().T
    worst = worst_of(export_kw, import_kw)
    assert run.table("moved_limits").empty
    assert uses.has_curves == ('curves = "australia_a"' in (run.path / "scenario.toml").read_text())
    assert worst[~uses.is_rating].max() <= BAND_PU
    assert worst[uses.is_rating].max(initial=0) <= OVERLOAD

    asked = {"p_max_kw": request["p_max_kw"], "capability_kw": np.ravel(request["capability_kw"])}
    most = pd.DataFrame(asked | {"import_max_kw": request["import_max_kw"]}, request["node"]).loc[homes.connection]
    most_export_kw = most.capability_kw.to_numpy() if sharing == "paper" else most.p_max_kw.to_numpy()
    if sharing == "solar":
        most_export_kw = np.where(homes.solar_available_kw > 0, most_export_kw, 0)
    needed_kw = load_kw * (import_kw[load_kw > 0] / load_kw[load_kw > 0]).min(initial=1)
    if safe_for == "any_use":
        more_import_kw = needed_kw + grown(import_kw - needed_kw, most.import_max_kw.to_numpy() - needed_kw)
    else:
        more_import_kw = grown(import_kw, most.import_max_kw.to_numpy())
    stages = {
        "loads": ((0 * export_kw, needed_kw), (0 * export_kw, grown(needed_kw, load_kw))),
        "exports": ((export_kw, needed_kw), (grown(export_kw, most_export_kw), needed_kw)),
        "imports": ((export_kw, import_kw), (export_kw, more_import_kw)),
    }
    not_capped = [name for name, (issued, larger) in stages.items() if not np.allclose(issued, larger, 0, 1e-9)]
    for name in not_capped:
        assert worst_of(*stages[name][1]).max() > 0, name
    return not_capped


def run_on(folder, script, fleet, settings):
    settings = circuits.settings_in(folder, script, fleet) | ONE_STEP | settings
    return feedermarket.run(out=folder / "run", settings=settings)


@pytest.mark.parametrize("safe_for", ["any_use", "full_use"])
@pytest.mark.parametrize(("sharing", "curves"), [("paper", "none"), ("equal_kw", "australia_a"), ("solar", "none")])
def test_each_sharing_gives_the_largest_safe_limits(tmp_path, safe_for, sharing, curves):
    settings = {"envelopes.safe_for": safe_for, "envelopes.sharing": sharing, "inverters.curves": curves}
    run = run_on(tmp_path, circuits.STREET, circuits.STREET_FLEET, settings)

    assert check_limits(run, safe_for, sharing) == ["exports", "imports"]


def test_limits_for_full_use_fail_when_some_hold_back(tmp_path):
    settings = {"envelopes.safe_for": "full_use", "envelopes.sharing": "equal_kw"}
    uses = Uses(run_on(tmp_path, circuits.STREET, circuits.STREET_FLEET, settings).path)
    export_kw = uses.homes.export_limit_kw.to_numpy()

    assert uses.at_any_use(export_kw, 0 * export_kw)[~uses.is_rating].max() > 5 * BAND_PU


@pytest.mark.parametrize(("seed", "start"), [(5, NOON), (9, EVENING), (24, NOON), (36, EVENING)])
def test_limits_on_random_feeders_are_the_largest_that_are_safe(tmp_path, seed, start):
    """These seeds have no regulator, and homes between phases."""
    settings = {"envelopes.sharing": "equal_kw", "inverters.curves": "australia_a", "time.start": start}
    run = run_on(tmp_path, *circuits.random_feeder(seed), settings)

    assert check_limits(run)


@needs_public_feeders
@pytest.mark.slow
@pytest.mark.parametrize("curves", ["none", "australia_a"])
@pytest.mark.parametrize("start", [NOON, EVENING])
@pytest.mark.parametrize(("name", "band_pu"), [("csiro_J", (0.95, 1.05)), ("LVTestCase", (0.94, 1.10))])
def test_limits_on_public_feeders_are_the_largest_that_are_safe(tmp_path, name, band_pu, start, curves):
    feeder = {"feeder.file": FEEDERS / "opendss" / name / "Master.dss", "time.start": start, "time.step_minutes": 60}
    band = {"feeder.v_min_pu": band_pu[0], "feeder.v_max_pu": band_pu[1]}
    settings = ONE_STEP | feeder | band | {"envelopes.sharing": "equal_kw", "inverters.curves": curves}
    run = feedermarket.run(out=tmp_path, settings=settings)

    assert "exports" in check_limits(run)


@needs_public_feeders
@pytest.mark.slow
def test_the_limits_of_lv28_are_those_of_its_authors_method(tmp_path):
    """One round whose window is the whole day has the limits of all 288 steps."""
    settings = MEMORY | {"time.steps": 1, "time.horizon": 288}
    run = feedermarket.run(FEEDERS / "opendss" / "lv28" / "envelopes.toml", out=tmp_path, settings=settings)
    [issued] = run.messages(step=0, kind="envelopes", arrays=True)
    reference = pd.read_csv(FEEDERS / "reference" / "dss_lv28_day.csv")

    assert np.shape(issued["export_limit_kw"]) == (16, 288)
    assert np.abs(np.minimum(issued["export_limit_kw"], 10) - reference.export_limit_kw.to_numpy()).max() <= 0.4
    assert np.abs(np.array(issued["import_limit_kw"]) - reference.import_limit_kw.to_numpy()).max() <= 0.4
