"""What the views show, without a browser."""

import pytest

import feedermarket
from feedermarket_core.protocol.messages.aggregator import Trade
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views import feeder, traffic
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.voltage_unit import VoltageUnit, voltage_unit
from feedermarket_core.views.words.messages import gist_of_group


def test_with_priced_limits_the_most_congested_step_has_the_widest_spread_of_prices(small_run):
    run = feedermarket.open_run(small_run)
    by_step = run.table("nodes").groupby("step").energy_c_per_kwh
    spread = by_step.max().clip(lower=run.prices.energy_c_per_kwh) - by_step.min()
    assert spread.max() > 0.1
    assert History(RunFolder(small_run)).most_congested_step() == spread.idxmax()


def test_with_no_prices_the_most_congested_step_has_the_worst_voltage(evening_run):
    voltages = feedermarket.open_run(evening_run).voltages
    assert voltages.v_ac_pu.min() < 0.95 < voltages.v_ac_pu.max() < 1.05
    assert History(RunFolder(evening_run)).most_congested_step() == voltages.step[voltages.v_ac_pu.idxmin()]


def test_a_rounds_messages_are_grouped_by_kind_in_their_order(small_run):
    run, history = feedermarket.open_run(small_run), History(RunFolder(small_run))
    groups, *others = traffic.messages(history, Choice(1))
    assert "messages" not in [block.key for block in others]
    rows = {row[0]: dict(zip(groups.columns, row, strict=True)) for row in groups.rows}
    order = ["tick", "offer", "prices", "trade", "settlement", "grid"]
    assert [kind for kind in rows if kind in order] == order
    assert all(row["Purpose"] for row in rows.values())
    assert (rows["tick"]["From"], rows["offer"]["From"], rows["offer"]["Count"]) == ("clock", "10 aggregators", "10")
    size_kb = sum(float(row["Size (kB)"]) for row in rows.values())
    assert size_kb == pytest.approx(run.table("metrics").bytes[1] / 1e3, abs=0.05 * len(rows))
    assert f"net supply {run.dispatch.query('step == 1').net_supply_kw.sum():.2f} kW" in rows["offer"]["Says"]

    _, opened, *_ = traffic.messages(history, Choice(1, kind="offer"))
    assert sorted(row[1] for row in opened.rows) == history.setup.aggregators


def test_a_groups_total_counts_only_each_workers_last_attempt():
    sent = [("a", 0, 1.0), ("b", 0, 2.0), ("a", 1, 4.0), ("b", 1, 8.0)]
    trades = [Trade(sender=name, step=0, attempt=attempt, p_kw=[kw], q_kvar=[0]) for name, attempt, kw in sent]
    assert gist_of_group(trades, has_prices=True) == "in total: p 12.000 kW, q 0.000 kvar"


def test_voltages_are_in_volts_only_where_all_customers_share_one_low_voltage(small_run, lane_run, country_run):
    lane = RunFolder(lane_run).setup
    assert voltage_unit(lane, ["end"]) == VoltageUnit("V", pytest.approx(400 / 3**0.5), 1)
    assert voltage_unit(lane, [lane.feeder.root]).name == "V, 231 V base"
    assert [voltage_unit(RunFolder(path).setup).name for path in (small_run, country_run)] == ["pu", "pu"]


def test_with_no_prices_the_feeder_marks_and_selects_the_nodes_outside_their_limits(evening_run):
    history, connections = History(RunFolder(evening_run)), feedermarket.open_run(evening_run).table("connections")
    step = history.most_congested_step()
    outside = connections.query("step == @step and v_min_pu < 0.949")
    drawing = next(feeder.feeder(history, Choice(step)))
    assert {drawing.names[at] for at in drawing.marked_nodes} == set(outside.node) != set()
    assert (drawing.marked_nodes_name, drawing.chosen in drawing.marked_nodes) == ("Outside its voltage limits", True)
    assert "furthest beyond" in history.most_congested_reason()
