import json
import subprocess
from dataclasses import asdict

import pandas as pd
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

import feedermarket
from feedermarket.launch.broker import free_port
from feedermarket_core.views.blocks import remarks
from tests.stack import LONGER, MEMORY, SMALL, command_line, differences, fetch, launched, wait_for

SCRIPT = "<script>alert(1)</script>"
LINK = '<a href="//a.test">$x$</a>'


def show(page, view, step):
    page.click(f"[data-view={view}]")
    page.fill("#step", str(step))
    expect(page.locator(f'#blocks[data-shows="{view} {step}"][aria-busy=false]')).to_be_visible()


def rows(page, card):
    cells = "rows => rows.map(row => [...row.children].map(cell => cell.textContent))"
    return {first: rest for first, *rest in page.eval_on_selector_all(f"#card-{card} tbody tr", cells)}


def drawn(page, card, name):
    return page.eval_on_selector(
        f"#card-{card} > div", "(plot, name) => plot.data.find(trace => trace.name === name).y", name
    )


def levels_below(page):
    """The heights of the lines across the lower panel of the customer's chart."""
    found = "plot => plot.data.filter(trace => trace.name === 'Voltage limits').map(trace => trace.y[0])"
    return page.eval_on_selector("#card-customer > div", found)


def number(text):
    return float(text.split()[0].replace(",", ""))


@pytest.mark.slow
def test_a_finished_run_shows_the_values_of_its_tables(page, viewing, small_run):
    run = feedermarket.open_run(small_run)
    step, limits = int(run.table("limits").step.iloc[-1]), run.table("limits")
    with viewing(small_run):
        expect(page.locator("#status")).to_have_text("Complete: 4 of 4 rounds")
        expect(page.locator("#controls")).to_be_hidden()
        expect(page.locator("#reason")).to_contain_text("energy prices differ most")
        for at in (0, 2):
            show(page, "day", at)
            assert number(rows(page, "now")["Energy price"][0]) == round(run.prices.energy_c_per_kwh[at], 2)
            assert drawn(page, "plans", f"Planned at {run.prices.time[at]:%H:%M}")[at:] == list(
                run.table("plans").query("step == @at and planned_step < 4").energy_c_per_kwh
            )
        assert drawn(page, "energy_price", "At the root (feeder head)") == list(run.prices.energy_c_per_kwh)
        assert drawn(page, "voltages", "Highest (AC)") == list(run.voltages.groupby("step").v_ac_pu.max())

        show(page, "feeder", step)
        page.fill("[name=node]", "11")
        show(page, "feeder", step)
        *parts, total = (number(energy) for energy, _ in rows(page, "why").values())
        assert len(parts) == 1 + (limits.step == step).sum()
        assert sum(parts) == pytest.approx(total, abs=1e-9)
        assert total == round(run.table("nodes").query("step == @step and node == '11'").energy_c_per_kwh.item(), 3)
        assert len(drawn(page, "feeder", "Voltage limit binds")) == len(parts) - 1

        page.click("[data-view=aggregator]")
        page.fill("[name=aggregator]", "a007")
        show(page, "aggregator", step)
        dispatch = run.dispatch.query("aggregator == 'a007'").set_index("step")
        assert drawn(page, "own_power", "Net export") == list(dispatch.p_kw)
        assert number(rows(page, "bill")["Total"][1]) == round(dispatch.filter(like="income").sum().sum(), 2)
        earned = [number(row[-1]) for row in rows(page, "limit_trades").values()]
        assert sum(earned) == pytest.approx(dispatch.limit_income_c[step], abs=0.005 * len(earned))

        page.click("[data-view=customer]")
        page.fill("[name=connection]", "a007")
        show(page, "customer", step)
        own = run.table("connections").query("connection == 'a007'")
        assert drawn(page, "customer", "Power") == list(own.p_kw)
        assert drawn(page, "customer", "Voltage") == list(own.v_max_pu)
        edge_kw = [*own.export_limit_kw, *-own.import_limit_kw[::-1], None]
        assert drawn(page, "customer", "Import to export limit") == edge_kw
        assert levels_below(page) == [0.95, 1.05]

        page.click("[data-view=messages]")
        page.click("#card-message_groups button:text-is('trade')")
        expect(page.locator("#card-messages tbody tr")).to_have_count(10)
        expect(page.locator("[name=kind]")).to_have_value("trade")
        page.fill("[name=sender]", "a007")
        show(page, "messages", step)
        expect(page.locator("#card-messages p")).to_contain_text("1 message.")
        assert rows(page, "messages")["trade"][-1].startswith(f"p {dispatch.p_kw[step]:.3f} kW")
        spans_ms = page.eval_on_selector("#card-timeline > div", "plot => plot.data[0].x")
        assert sum(spans_ms) == pytest.approx(1e3 * run.table("metrics").round_s[step], abs=0.01)

        show(page, "solver", step)
        assert drawn(page, "iterations", "Iterations") == list(run.table("metrics").iterations)


@pytest.mark.slow
def test_a_finished_run_opens_at_its_most_congested_step_unless_the_address_has_one(page, viewing, evening_run):
    with viewing(evening_run) as url:
        expect(page.locator('#blocks[data-shows="day 1"][aria-busy=false]')).to_be_visible()
        expect(page.locator("#reason")).to_contain_text("furthest beyond its limit")
        page.goto(f"{url}#step=3")
        expect(page.locator('#blocks[data-shows="day 3"]')).to_be_visible()
        expect(page.locator("#reason")).to_be_empty()
        page.click("#to-congestion")
        expect(page.locator("#time")).to_have_text("18:30, step 1")


@pytest.mark.slow
def test_a_live_run_is_steered_and_measured(page, tmp_path, longer_run):
    url = f"http://127.0.0.1:{(port := free_port())}/"
    with launched(tmp_path / "run", LONGER, "--paused", "--listen", port) as live:
        wait_for(lambda: fetch(url))
        follower = subprocess.Popen(
            command_line("log", live.path, "--follow", "--kind", "tick"), stdout=subprocess.PIPE
        )
        page.goto(url)
        expect(page.locator("#notice")).to_contain_text("Paused before the first round")
        for rounds in (1, 2):
            page.click("#one")
            expect(page.locator("#status")).to_have_text(f"Paused: {rounds} of 60 rounds")
        expect(page.locator('#blocks[data-shows="day 1"]')).to_be_visible()
        run = feedermarket.open_run(live.path)
        assert drawn(page, "energy_price", "At the root (feeder head)") == list(run.prices.energy_c_per_kwh)

        families = text_string_to_metric_families(fetch(url + "metrics")[1])
        metrics = {sample.name: sample.value for family in families for sample in family.samples}
        assert metrics["feedermarket_messages_total"] == len(list(run.messages()))
        assert metrics["feedermarket_round_seconds_count"] == metrics["feedermarket_rounds_total"] == 2
        assert metrics["feedermarket_energy_price_c_per_kwh"] == run.prices.energy_c_per_kwh[1]

        play, as_json = b'{"action": "play"}', {"Content_Type": "application/json"}
        for headers in (
            {"Content_Type": "text/plain"},
            as_json | {"Origin": "http://elsewhere.test"},
            as_json | {"Host": f"elsewhere.test:{port}"},
            as_json | {"X_Forwarded_For": "192.0.2.1", "Authorization": "Bearer guess"},
        ):
            assert fetch(url + "api/control", play, **headers)[0] == 403
        assert fetch(url + "api/control", b'{"action": "fly"}', **as_json)[0] == 400

        page.select_option("#pace", "10")
        wait_for(lambda: json.loads(fetch(url + "api/state")[1])["live"] == {"paused": True, "pace_s": 10})
        page.select_option("#pace", "1")
        wait_for(lambda: json.loads(fetch(url + "api/state")[1])["live"]["pace_s"] == 1)
        page.click("#pause")
        live.wait_for_round(5)
        page.click("#pause")
        expect(page.locator("#status")).to_contain_text("Paused")
        page.goto("about:blank")
        assert fetch(url + "api/control", b'{"action": "play", "pace_s": 0}', **as_json)[0] == 200
        assert live.finish() == 0, live.stderr
    ticks = [message["at"] for message in run.messages(kind="tick")]
    assert ticks[4] - ticks[2] > 1.5
    assert len(follower.communicate(timeout=60)[0].splitlines()) == 60
    assert differences(live.path, longer_run) == []


@pytest.mark.slow
def test_names_stay_text_in_every_page_and_export(page, viewing, tmp_path, cli):
    lines = [{"from": "=1+1", "to": name, "r_ohm": 0.5, "x_ohm": 0.3, "limit_kva": 60.0} for name in (SCRIPT, LINK)]
    (tmp_path / "fleet.csv").write_text(
        f'aggregator,node\n{SCRIPT},{SCRIPT}\n=1+1,{SCRIPT}\nplain,"{LINK.replace(chr(34), 2 * chr(34))}"\n'
    )
    settings = {key: value for key, value in SMALL.items() if key != "fleet.aggregators"} | {
        "fleet.homes_per_aggregator": 11
    }
    run = feedermarket.run(
        out=tmp_path / "run", settings=settings | MEMORY | {"feeder.lines": lines, "fleet.file": tmp_path / "fleet.csv"}
    )
    assert len(run.table("limits"))
    with viewing(run.path):
        seen = {}
        for view in ("day", "feeder", "customer", "aggregator", "fairness", "messages"):
            show(page, view, 1)
            seen[view] = page.text_content("main")
            assert page.locator("main script, main svg a").count() == 0
        assert all(name in seen["feeder"] for name in (SCRIPT, LINK, "=1+1"))
        assert f"{SCRIPT} at node {SCRIPT}" in seen["aggregator"]
        assert SCRIPT in seen["customer"] or LINK in seen["customer"]

    assert cli("report", run.path, "--figures")[0] == 0
    page.goto((run.path / "report.html").as_uri())
    assert all(name in page.text_content("main") for name in (SCRIPT, LINK, "=1+1"))
    assert page.locator("script, a").count() == 0
    assert f"{run.summary['welfare_c']:,.0f} c" in page.text_content("#card-summary")
    assert (run.path / "figures" / "energy_price.png").read_bytes().startswith(b"\x89PNG")
    assert "<script" not in (run.path / "figures" / "feeder.svg").read_text()
    for path in run.export(tmp_path / "csv"):
        assert not pd.read_csv(path, dtype=str).stack().dropna().str.startswith("=").any()


@pytest.mark.slow
def test_folded_warnings_show_their_count_and_stay_open_at_another_step(page, viewing, small_run):
    (block,) = remarks([f"<b>warning {number}" for number in range(7)], "warning")
    with viewing(small_run):
        page.route("**/api/view/**", lambda route: route.fulfill(json=[{"type": "Remarks", **asdict(block)}]))
        show(page, "solver", 0)
        expect(page.locator("#card-warnings p:visible")).to_have_text(block.shown)
        page.click("summary:text-is('3 more warnings')")
        show(page, "solver", 1)
        expect(page.locator("#card-warnings p:visible")).to_have_count(7)


@pytest.mark.slow
def test_a_failed_run_says_why(page, viewing, copied_run):
    (copied_run / "summary.json").write_text(json.dumps({"status": "failed", "error": "step 4: a001 fell silent."}))
    with viewing(copied_run):
        expect(page.locator("#notice")).to_contain_text("The run failed: step 4: a001 fell silent.")


@pytest.mark.slow
def test_with_phases_a_connection_is_picked_and_its_name_stays_text(page, viewing, tmp_path, cli):
    (tmp_path / "fleet.csv").write_text(f"aggregator,node,phase,solar_kwp\none,{SCRIPT},a,20\ntwo,{SCRIPT},b,0\n")
    settings = {key: value for key, value in SMALL.items() if key != "fleet.aggregators"} | {
        "feeder.lines": [{"from": "root", "to": SCRIPT, "r_ohm": 1.0, "x_ohm": 0.3}],
        "feeder.phases": "each",
        "fleet.file": tmp_path / "fleet.csv",
        "upstream.connected": True,
        "upstream.export_c_per_kwh": 11,
        "time.steps": 1,
        "time.horizon": 1,
    }
    run = feedermarket.run(out=tmp_path / "run", settings=settings | MEMORY)
    connections = run.table("connections")
    assert connections.energy_c_per_kwh.round(2).nunique() == 2
    with viewing(run.path):
        show(page, "feeder", 0)
        for row in connections.itertuples():
            page.fill("[name=connection]", row.connection)
            total = f"At customer {row.connection} (phase {row.phases})"
            expect(page.locator("#card-why")).to_contain_text(total)
            assert number(rows(page, "why")[total][0]) == round(row.energy_c_per_kwh, 3)
        assert drawn(page, "profile", "Phase a")[:2] == pytest.approx(list(400 / 3**0.5 * run.voltages.v_a_pu))
        show(page, "customer", 0)  # the connection that was picked last
        assert drawn(page, "customer", "Voltage") == pytest.approx([row.v_max_volts])
        assert levels_below(page) == pytest.approx([share * row.v_max_volts / row.v_max_pu for share in (0.95, 1.05)])
        show(page, "feeder", 0)
        page.fill("[name=node]", "root")
        expect(page.locator("[name=connection]")).to_have_value("")
        expect(page.locator("main")).to_contain_text("Node root has no customer")
        assert page.locator("main script").count() == 0

    assert cli("report", run.path)[0] == 0
    page.goto((run.path / "report.html").as_uri())
    assert "Phase c" in page.text_content("#card-profile")
    assert SCRIPT in page.text_content("#card-why")
    assert all(label in page.text_content("#card-customer") for label in ("Net export (kW)", "Voltage (V)", SCRIPT))
    assert page.locator("script").count() == 0
