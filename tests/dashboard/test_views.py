"""What the views show, without a browser."""

import feedermarket
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views.history import History
from tests.stack import SMALL


def test_with_priced_limits_the_most_congested_step_has_the_widest_spread_of_prices(small_run):
    run = feedermarket.open_run(small_run)
    by_step = run.table("nodes").groupby("step").energy_c_per_kwh
    spread = by_step.max().clip(lower=run.prices.energy_c_per_kwh) - by_step.min()
    assert spread.max() > 0.1
    assert History(RunFolder(small_run)).most_congested_step() == spread.idxmax()


def test_with_no_prices_the_most_congested_step_has_the_voltage_nearest_its_limit(run_once):
    evening = {"time.start": "2012-12-06T17:00:00", "market.clearing": "none", "upstream.connected": True}
    path = run_once("evening-without-market", SMALL | evening)
    voltages = feedermarket.open_run(path).voltages
    assert 1 - voltages.v_ac_pu.min() > voltages.v_ac_pu.max() - 1, "the lower limit is the nearer one"
    assert History(RunFolder(path)).most_congested_step() == voltages.step[voltages.v_ac_pu.idxmin()]
