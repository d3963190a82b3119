"""What the dashboard, reports and comparisons show of a run with phases."""

import re

import numpy as np
import pandas as pd
import pytest

import feedermarket
from feedermarket_core.network.feeder import Feeder, Line
from feedermarket_core.network.tree import Tree
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views import aggregator, day, drawing, fairness, feeder, phases, traffic, why
from feedermarket_core.views.blocks import Drawing
from feedermarket_core.views.history import Choice, History
from tests.lane import BAND_VOLTS, STEPS
from tests.stack import as_options


@pytest.fixture
def history(lane_run):
    return History(RunFolder(lane_run))


@pytest.fixture(scope="module")
def run(lane_run):
    return feedermarket.open_run(lane_run)


def cards(view, history, step, **picked):
    return {getattr(block, "key", "text"): block for block in view(history, Choice(step, **picked))}


def test_why_splits_each_connections_price_and_names_the_customer_whose_limit_binds(history, run):
    limits = run.table("limits")
    for row in run.table("connections").itertuples():
        table = cards(feeder.feeder, history, row.step, connection=row.connection)["why"]
        assert len(table.rows) == 2 + (limits.step == row.step).sum()
        label, *total = table.rows[-1]
        assert label.startswith(f"At customer {row.connection} (phase")
        assert list(map(float, total)) == pytest.approx([row.energy_c_per_kwh, row.reactive_c_per_kvarh], abs=6e-4)
    step = int(limits.query("limit == 'v_max:elm:a'").step.iloc[0])
    assert "the upper voltage limit at customer elm, phase a (node end)" in (
        cards(feeder.feeder, history, step, connection="elm")["why"].lead
    )


def test_the_smaller_of_many_limits_share_a_row_and_a_moved_one_says_so(history, run, monkeypatch):
    voltage_limits = np.arange(16)
    monkeypatch.setattr(history, "priced", lambda _: (voltage_limits, 100.0 * (1 + voltage_limits)))
    short = cards(feeder.feeder, history, 0, connection="barn")["why"]
    monkeypatch.setattr(why, "_MOST_PARTS", 16)
    whole = cards(feeder.feeder, history, 0, connection="barn")["why"]
    assert (len(short.rows), len(whole.rows), short.rows[-2][0]) == (10, 18, "9 other limits")
    assert short.rows[1][0] == max(whole.rows[1:-1], key=lambda row: abs(float(row[1])))[0]
    assert short.rows[-1] == whole.rows[-1]
    moved_to = run.table("moved_limits").query("step == 0 and element == 'barn'").moved_to.item()
    label = f"The upper voltage limit at customer barn, phase b (node shed), moved to {moved_to:.5g} pu"
    assert label in [row[0] for row in whole.rows]


def test_a_node_or_a_connection_can_be_picked(history):
    at_end = cards(feeder.feeder, history, 0, node="end")
    assert [row[:3] for row in at_end["connections"].rows] == [
        ("elm", "a", "yes"),
        ("ash", "b", "yes"),
        ("yew", "c", "no"),
    ]
    assert at_end["connection_voltage"].levels == pytest.approx(BAND_VOLTS)
    assert "barn" in cards(feeder.feeder, history, 0, node="shed")["node_price"].title
    assert "has no customer" in cards(feeder.feeder, history, 0, node="pole")["text"].text
    with pytest.raises(feedermarket.InputError, match=r"'barm' is not a connection.*barn"):
        cards(feeder.feeder, history, 0, connection="barm")
    with pytest.raises(feedermarket.InputError, match="'nowhere' is not a node"):
        cards(feeder.feeder, history, 0, node="nowhere")


def test_the_profile_has_each_phase_along_its_own_lines(history, run):
    chart, voltages = phases.voltage_profile(history, 1), run.voltages.query("step == 1").set_index("node")
    distance_ohm = {}
    for phase, series in zip("abc", chart.series, strict=False):
        points = {label[5:]: (x, y) for label, x, y in zip(series.labels, series.x, series.y, strict=True) if label}
        volts = 400 / 3**0.5 * voltages[f"v_{phase}_pu"].dropna()
        assert {node: y for node, (_, y) in points.items()} == pytest.approx(volts.to_dict(), rel=1e-12)
        distance_ohm |= {node: x for node, (x, _) in points.items()}
    assert distance_ohm["pole"] == 0
    assert distance_ohm["end"] / distance_ohm["mid"] == pytest.approx(0.45 / 0.2)
    assert distance_ohm["shed"] - distance_ohm["mid"] == pytest.approx(0.1 * abs(1 + 0.2j))
    assert chart.levels == pytest.approx(BAND_VOLTS, abs=1e-3)


def test_a_large_feeder_is_drawn_with_fewer_nodes_and_keeps_its_marks(history, monkeypatch):
    whole = drawing.drawing(history, Choice(0), 0, (0.9, 1.1))
    monkeypatch.setattr(drawing, "_MOST_IN_FULL", 0)
    monkeypatch.setattr(drawing, "_SPOTS", (1, 1))
    few = drawing.drawing(history, Choice(0), 0, (0.9, 1.1))
    assert len(few.names) < len(whole.names)
    assert [few.names[at] for at in few.marked_nodes] == [whole.names[at] for at in whole.marked_nodes] != []
    assert (few.value.min(), few.value.max()) == (whole.value.min(), whole.value.max())
    assert all(parent <= line for line, parent in enumerate(few.parent))

    strokes = phases.voltage_profile(history, 0).series[1]
    monkeypatch.setattr(phases, "_MOST_IN_FULL", 0)
    monkeypatch.setattr(phases, "_SPOTS", (2, 2))
    assert 0 < len(phases.voltage_profile(history, 0).series[1].y) < len(strokes.y)


@pytest.mark.parametrize("seed", range(10))
def test_any_thinned_tree_is_still_a_tree_with_its_own_values_and_marks(seed, monkeypatch):
    random, count = np.random.default_rng(seed), 200
    lines = [Line(near=str(random.integers(far)), far=str(far), r_ohm=1.0, x_ohm=1.0) for far in range(1, count)]
    random.shuffle(lines)
    tree = Tree(Feeder(root="0", base_kv=1.0, v_root_pu=1.0, v_min_pu=0.9, v_max_pu=1.1, lines=lines))
    (x, y, value), (node, line, chosen) = random.random((3, count)), random.integers(count - 1, size=3).tolist()
    whole = Drawing("", "", tree.nodes, x, y, tree.parent.tolist(), value, "", (0, 1), [node], [line], chosen)
    monkeypatch.setattr(drawing, "_SPOTS", (5, 5))
    few = drawing._thinned(whole, tree)
    assert (few.names[0], len(few.parent)) == ("0", len(few.names) - 1)
    assert len(few.names) <= 25 + 5
    assert all(parent <= at for at, parent in enumerate(few.parent))
    assert few.value.tolist() == [value[tree.node_index[name]] for name in few.names]
    marked = few.marked_nodes[0], few.marked_lines[0] + 1, few.chosen
    assert [few.names[at] for at in marked] == [tree.nodes[at] for at in (node, line + 1, chosen)]


def test_the_other_views_show_the_values_of_the_tables(history, run):
    shown, settings = cards(day.day, history, 0), run.table("controls").groupby("element").setting
    assert shown["taps"].series[0].y.tolist() == settings.get_group("transformer.pole").tolist()
    assert shown["controls"].rows[1][:2] == ("capacitor.mid", ["off", "on"][int(settings.first()["capacitor.mid"])])
    assert shown["voltages"].series[1].y.tolist() == run.table("connections").groupby("step").v_min_volts.min().tolist()
    assert shown["unbalance"].series[0].y.max() == run.summary["unbalance"]["max_pct"]

    own = cards(aggregator.aggregator, history, 0, aggregator="e1")
    assert own["now"].title.startswith("e1 at node end, customer elm (phase a)")
    earned_c = run.dispatch.query("step == 0 and aggregator == 'e1'").limit_income_c.item()
    assert sum(float(row[-1]) for row in own["limit_trades"].rows) == pytest.approx(earned_c, abs=0.03)

    incomes = cards(fairness.fairness, history, 0)["incomes"]
    per_home_c = run.table("nodes").groupby("node").income_c.sum()[incomes.x.names] / [1, 3]
    assert sum(series.y for series in incomes.series) == pytest.approx(per_home_c.to_numpy())
    groups = cards(traffic.messages, history, STEPS - 1)["message_groups"]
    assert sum(int(row[3]) for row in groups.rows) == run.table("metrics").messages.iloc[-1]


@pytest.mark.slow
def test_a_comparison_says_where_limits_moved(cli, lane_settings, tmp_path):
    options = as_options(lane_settings | {"time.steps": 1})
    status, said, _ = cli("compare", *options, "--vary", "market.clearing=none,central", "--out", tmp_path)
    assert status == 0
    assert re.search("Warning, with market.clearing=central: .* moved in 1 step, for", said)
    assert pd.read_csv(tmp_path / "comparison.csv").moved_limit_steps.tolist() == [0, 1]
    assert set(pd.read_csv(tmp_path / "gains.csv").connection) == {"oak", "elm", "ash"}
