"""`why`, which explains one price."""

import pytest

import feedermarket
from tests.stack import MEMORY

PRICES = ["energy_c_per_kwh", "reactive_c_per_kvarh"]


@pytest.mark.parametrize(
    ("fixture", "table", "place"), [("small_run", "nodes", "node"), ("lane_run", "connections", "connection")]
)
def test_the_parts_add_up_to_the_price_in_the_tables_and_the_default_is_furthest_from_the_root(
    request, fixture, table, place
):
    run = feedermarket.open_run(request.getfixturevalue(fixture))
    chosen = run.why()
    now = run.table(table).query("step == @chosen.step").set_index(place)[PRICES]
    for name, prices in now.iterrows():
        assert list(run.why(step=chosen.step, at=name).parts.sum()) == pytest.approx(list(prices), abs=1e-6)
    apart = (now.energy_c_per_kwh - run.prices.energy_c_per_kwh[chosen.step]).abs()
    assert apart[chosen.at] == apart.max() > 0.01


def test_the_command_prints_what_a_notebook_shows(cli, small_run):
    explanation = feedermarket.open_run(small_run).why(step=1, at=11)
    status, shown, _ = cli("why", small_run, "--step", 1, "--at", 11)
    assert (status, shown) == (0, f"{explanation}\n")
    for text in (shown, explanation._repr_html_()):
        assert "The price at node 11 in step 1 (11:30)" in text
        assert f"{explanation.parts.energy_c_per_kwh.sum():z.3f}" in text


@pytest.mark.parametrize(
    ("fixture", "options", "said"),
    [
        ("small_run", ["--step", 4], "has the steps 0 to 3, and no step 4"),
        ("small_run", ["--step", -1], "no step -1"),
        ("small_run", ["--at", "nowhere"], "'nowhere' is not a node with aggregators"),
        ("lane_run", ["--at", "barm"], "Did you mean 'barn'"),
    ],
)
def test_a_step_or_place_that_the_run_lacks_is_refused(cli, request, fixture, options, said):
    status, _, errors = cli("why", request.getfixturevalue(fixture), *options)
    assert (status, said in errors) == (2, True), errors


def test_a_node_stands_for_its_connection_only_if_it_has_just_one(lane_run):
    run = feedermarket.open_run(lane_run)
    by_node = run.table("connections").groupby("node").connection.unique()
    assert {min(len(names), 2) for names in by_node} == {1, 2}
    for node, names in by_node.items():
        if len(names) == 1:
            assert run.why(at=node).at == names[0]
        else:
            with pytest.raises(feedermarket.InputError, match="has several customers"):
                run.why(at=node)


def test_a_run_with_no_market_has_no_price_to_explain(tmp_path):
    settings = {"fleet.aggregators": 1, "time.steps": 1, "time.horizon": 1, "market.clearing": "none"}
    with pytest.raises(feedermarket.InputError, match="has no market"):
        feedermarket.run(out=tmp_path / "run", settings=settings | MEMORY).why()
