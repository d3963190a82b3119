"""A measured day of a real network with Volt-VAr, against OpenDSS. It needs data that are not in this repository."""

from pathlib import Path

import pandas as pd
import pytest

import feedermarket
from tests.stack import MEMORY

FEEDERS = Path(__file__).resolve().parents[3] / "shared" / "data" / "feeders"
EMPTY_HOMES = {f"fleet.{name}": 0 for name in ("daily_load_kwh", "solar_share", "battery_share", "ev_share")}


@pytest.mark.slow
@pytest.mark.skipif(not FEEDERS.is_dir(), reason="needs the LV28 network and its reference day")
def test_the_days_solar_and_voltages_are_those_of_opendss(tmp_path):
    settings = MEMORY | EMPTY_HOMES | {"feeder.background": "all", "market.clearing": "none"}
    run = feedermarket.run(FEEDERS / "opendss" / "lv28" / "envelopes.toml", out=tmp_path / "day", settings=settings)
    expected = pd.read_csv(FEEDERS / "reference" / "dss_lv28_day.csv")
    connections = run.table("connections")
    assert connections.solar_kw.sum() == pytest.approx(expected.solar_kw.sum(), rel=0.02)
    assert connections.solar_kvar.sum() == pytest.approx(expected.solar_kvar.sum(), rel=0.02)
    by_step = connections.groupby("step")
    assert list(by_step.v_min_volts.min()) == pytest.approx(list(expected.v_min_volts), abs=0.3)
    assert list(by_step.v_max_volts.max()) == pytest.approx(list(expected.v_max_volts), abs=0.3)
    assert run.verify() == []
