"""The tables and the summary of a run with phases."""

import shutil

import numpy as np
import pandas as pd
import pytest

import feedermarket
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.summary import summarise
from feedermarket_core.record.tables import TABLES, table_names
from feedermarket_core.views.words import summary_text
from tests.damage import forge_table
from tests.lane import BAND_VOLTS, STEPS

BASE_VOLTS = 400 / 3**0.5


@pytest.fixture(scope="module")
def run(lane_run):
    return feedermarket.open_run(lane_run)


def summary_with(run, **changed):
    """The summary of the run, if these of its tables were as given."""
    folder = RunFolder(run.path)
    tables = {name: run.table(name) for name in table_names(folder.setup)} | changed
    return summarise(folder.context, STEPS, lambda name, key: tables[name][key].to_numpy())


def test_connections_has_every_customer_with_all_that_is_behind_it(run):
    table = run.table("connections").set_index(["connection", "step"]).sort_index()
    first = table.xs(0, level="step")
    assert first.phases.to_dict() == {"ash": "b", "barn": "b", "elm": "a", "mill": "abc", "oak": "a", "yew": "c"}
    assert len(table) == STEPS * len(first)
    assert list(first.query("in_market").index) == ["ash", "elm", "oak"]
    traded = run.dispatch.groupby(["connection", "step"])[["p_kw", "q_kvar"]].sum()
    assert table.query("in_market")[["p_kw", "q_kvar"]].to_numpy() == pytest.approx(traded.to_numpy())
    assert first.loc["mill", ["p_kw", "q_kvar"]].tolist() == pytest.approx([-6, -2])
    assert table.p_kw["barn"].is_monotonic_decreasing
    assert first.p_kw["barn"] > 5
    assert set(zip(run.dispatch.connection, run.dispatch.phases, strict=True)) == {
        ("oak", "a"),
        ("elm", "a"),
        ("ash", "b"),
    }


def test_a_customer_sees_the_voltages_of_its_own_phases(run):
    voltages = run.voltages.set_index(["step", "node"])
    for row in run.table("connections").itertuples():
        own_pu = [voltages[f"v_{phase}_pu"][row.step, row.node] for phase in row.phases]
        assert (row.v_min_pu, row.v_max_pu) == pytest.approx((min(own_pu), max(own_pu)))
        assert (row.v_min_volts, row.v_max_volts) == pytest.approx(BASE_VOLTS * np.array([min(own_pu), max(own_pu)]))
    assert voltages.xs("shed", level="node")[["v_a_pu", "v_c_pu", "unbalance_pct"]].isna().all(axis=None)


def test_nodes_adds_up_its_aggregators_and_takes_the_mean_price_of_its_connections(run):
    nodes = run.table("nodes").set_index(["step", "node"]).sort_index()
    assert set(nodes.index.get_level_values("node")) == {"mid", "end"}
    sums = run.dispatch.groupby(["step", "node"])[["p_kw", "q_kvar", "shed_kw"]].sum()
    assert nodes[sums.columns].to_numpy() == pytest.approx(sums.to_numpy())
    prices = run.table("connections").groupby(["step", "node"])[["energy_c_per_kwh", "reactive_c_per_kvarh"]]
    assert nodes[prices.mean().columns].to_numpy() == pytest.approx(prices.mean().loc[nodes.index].to_numpy())
    assert (prices.max() - prices.min()).energy_c_per_kwh.max() > 1


def test_a_price_outside_the_market_is_what_a_home_there_would_be_posted(run):
    folder, table = RunFolder(run.path), run.table("connections")
    network, step = folder.context.network, int(run.table("limits").step[0])
    everyone = type(network)(folder.setup.feeder, [customer.name for customer in network.circuit.customers])
    posted = np.array(folder.round(step).prices.at_points(everyone, 1.0))[:, :, 0]
    recorded = table[table.step == step][["energy_c_per_kwh", "reactive_c_per_kvarh"]].to_numpy().T
    assert recorded == pytest.approx(posted, abs=1e-8)
    assert np.ptp(recorded[0]) > 1


def test_controls_has_each_element_in_each_step(run):
    settings = run.table("controls").pivot(index="step", columns="element", values="setting")
    logged = [message["settings"] for message in run.messages(kind="grid")]
    assert settings[["transformer.pole", "capacitor.mid"]].to_numpy().tolist() == logged
    assert (settings["transformer.pole"] > 1).all()


def test_a_moved_limit_is_warned_of_and_violations_count_against_the_stated_one(run):
    moves, connections, summary = run.table("moved_limits"), run.table("connections"), run.summary
    assert moves.stated.to_numpy() == pytest.approx(BAND_VOLTS[1] / BASE_VOLTS)
    furthest, moved = moves.loc[moves.moved_to.idxmax()], summary["moved_limits"]["v_max"]
    assert (moved["element"], moved["phase"], moved["node"], moved["step"]) == ("barn", "b", "shed", furthest.step)
    assert (moved["steps"], moved["elements"]) == (sorted(set(moves.step)), moves.element.nunique())
    outside = connections[connections.v_max_volts > BAND_VOLTS[1] + 1e-3 * BASE_VOLTS]
    assert 0 < len(summary["violation_steps"]) < STEPS
    assert summary["violation_steps"] == sorted(set(outside.step))
    text = summary_text(RunFolder(run.path))
    assert "phase by phase: 5 nodes and 6 customers, 3 in the market" in text
    assert f"Warning: The upper voltage limit moved in {len(moved['steps'])} step" in text
    assert "at customer barn, phase b (node shed)" in text
    assert f"(244.0 V) to {furthest.moved_to:.4f} pu" in text
    assert f"({outside.v_max_volts.max():.1f} V) at customer barn (node shed)" in text


def test_the_extremes_are_over_all_customers_and_all_phases(run):
    summary, connections, voltages = run.summary, run.table("connections"), run.voltages
    by_phase = voltages[["v_a_pu", "v_b_pu", "v_c_pu"]]
    for end in ("min", "max"):
        row = connections.loc[connections[f"v_{end}_pu"].agg(f"idx{end}")]
        seen = [summary["customer_voltage"][f"{end}_{key}"] for key in ("pu", "volts", "connection", "step")]
        assert seen == [row[f"v_{end}_pu"], pytest.approx(row[f"v_{end}_volts"]), row.connection, row.step]
        assert summary["v_ac_pu"][end] == by_phase.agg(end).agg(end) == run.table("metrics")[f"v_ac_{end}_pu"].agg(end)
    worst = voltages.loc[voltages.unbalance_pct.idxmax()]
    assert summary["unbalance"] == {"max_pct": worst.unbalance_pct, "node": worst.node, "step": worst.step}


def test_one_overloaded_conductor_is_a_violation(run):
    lines = run.table("lines")
    assert lines[lines.to_node == "shed"].loading.isna().all()
    assert (lines.loading > 1.5 * lines.flow_ac_kva / lines.limit_kva).any()
    lines.loc[(lines.step == STEPS - 1) & (lines.to_node == "end"), "loading"] = 1.25
    summary = summary_with(run, lines=lines)
    assert summary["violation_steps"] == [*run.summary["violation_steps"], STEPS - 1]
    assert any("125.0% of a rating, from node mid to node end in step 3" in text for text in summary["warnings"])


def test_each_kind_of_moved_limit_has_one_warning(run):
    moves = pd.DataFrame(
        [
            (0, "thermal", "transformer.pole", None, "pole", 100.0, 130.0, "street"),
            (1, "thermal", "line.first", "b", "mid", 200.0, 240.0, "controls"),
            (2, "v_min", "yew", "c", "end", 0.95, 0.94, "controls"),
            (2, "v_min", "ash", "b", "end", 0.95, 0.90, "controls"),
        ],
        columns=["step", "kind", "element", "phase", "node", "stated", "moved_to", "cause"],
        dtype=object,
    ).astype({"step": int, "stated": float, "moved_to": float})
    low, rating = (text for text in summary_with(run, moved_limits=moves)["warnings"] if "moved in" in text)
    assert low.startswith("The lower voltage limit moved in 1 step, for 2 customers, because regulators")
    assert "customer ash, phase b (node end) in step 2 (16:00): from 0.9500 pu (219.4 V) to 0.9000 pu" in low
    assert rating.startswith("A rating moved in 2 steps, for 2 elements")
    assert "at transformer.pole (node pole) in step 0 (14:00): from 100.0 kVA to 130.0 kVA" in rating


def test_a_high_voltage_where_no_customer_is_connected_is_a_warning(run):
    voltages = run.voltages
    voltages.loc[(voltages.step == 1) & (voltages.node == "pole"), "v_c_pu"] = 1.15
    (added,) = set(summary_with(run, voltages=voltages)["warnings"]) - set(run.summary["warnings"])
    assert added.startswith("A phase of node pole reached 1.1500 pu in step 1")


def test_steps_with_no_ac_solution_are_violations_without_extremes(run):
    blank = {
        "voltages": ["v_ac_pu", "v_a_pu", "v_b_pu", "v_c_pu", "unbalance_pct"],
        "connections": ["v_min_pu", "v_max_pu"],
        "lines": ["loading"],
    }
    tables = {name: run.table(name).assign(**dict.fromkeys(keys, np.nan)) for name, keys in blank.items()}
    summary = summary_with(run, **tables)
    assert summary["violation_steps"] == list(range(STEPS))
    assert summary["customer_voltage"] is summary["unbalance"] is summary["v_ac_pu"] is None


def test_verify_covers_the_new_tables(run, tmp_path):
    assert run.verify() == []
    forge_table(shutil.copytree(run.path, tmp_path / "copy"), "connections", v_max_pu=lambda table: table["v_min_pu"])
    assert "v_max_pu in the table connections" in feedermarket.open_run(tmp_path / "copy").verify()[0]


@pytest.mark.slow
def test_private_clearing_records_the_limits_that_moved(run, lane_settings, tmp_path):
    settings = lane_settings | {"market.clearing": "admm", "time.steps": 1, "time.horizon": 1}
    private = feedermarket.run(out=tmp_path, settings=settings)
    assert private.verify() == []
    assert list(private.table("moved_limits").element) == list(run.table("moved_limits").query("step == 0").element)


def test_only_a_run_with_phases_has_their_tables(run, small_run, tmp_path):
    balanced = feedermarket.open_run(small_run)
    assert [path.stem for path in balanced.export(tmp_path / "balanced")] == [*TABLES, "connections"]
    assert [path.stem for path in run.export(tmp_path / "each")] == [*TABLES, "connections", "controls", "moved_limits"]
    with pytest.raises(feedermarket.InputError, match="ran on the balanced model, so it has no table controls"):
        balanced.table("controls")
    assert "Network model" not in summary_text(RunFolder(small_run))
