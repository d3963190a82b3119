from dataclasses import replace

import pytest

from feedermarket_core.readers.feeders.accuracy import checked_against_reference
from feedermarket_core.readers.feeders.read import read_feeder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.core.readers.feeders.feeder_files import EXAMPLES


@pytest.fixture(scope="module")
def village():
    return read_feeder(EXAMPLES / "village.dss", phases="auto")


def with_load_times(file, factor):
    return replace(file, devices=[replace(device, kw=factor * device.kw) for device in file.devices])


def test_a_model_that_is_far_from_opendss_is_warned_of_with_its_worst_customer(village):
    assert (village.v_port_error_pu, village.warnings) == (pytest.approx(0, abs=1e-6), [])
    wrong = checked_against_reference(with_load_times(village, 2))
    assert wrong.v_port_error_pu > 0.02
    assert f"off by {wrong.v_port_error_pu:.4f} pu" in wrong.warnings[0] and "north3" in wrong.warnings[0]


def test_so_is_one_with_no_power_flow(village):
    assert "no power flow" in checked_against_reference(with_load_times(village, 100)).warnings[0]


@pytest.mark.parametrize(("kw", "warning"), [(10, "is off by"), (100, "only as a balanced equivalent")])
def test_a_run_is_warned_of_the_balanced_equivalents_error(write, kw, warning):
    path = write(["from,to,r_ohm,x_ohm,load_kw,phase,kv", f"source,end,0.16,0,{kw},a,0.4"])
    setup = build_scenario(load_scenario(None, {"feeder.file": str(path), "time.steps": 1})).context.setup
    assert any(warning in text for text in setup.warnings)
