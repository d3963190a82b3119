"""Whole runs with network charges, on two homes whose results can be worked out by hand.

For two hours, `roof` has 3 kW to spare and `flat` needs 5 kW. The upstream grid sells at 30 c/kWh and buys at 5.
In a market the price is then 30 + (10 - 4) = 36 c/kWh, so that a buyer pays 40 as it would with no market.
"""

import json
import shutil
from dataclasses import replace
from functools import partial

import pytest

import feedermarket
from examples import solar_home
from feedermarket_core.record.equilibrium import Equilibrium
from feedermarket_core.record.folder import RunFolder
from tests.forgery import forge, raised
from tests.services.in_memory import lose, play, services_of
from tests.stack import MEMORY
from tests.two_homes import two_homes

RATES = {
    "network_charges.import_c_per_kwh": 10,
    "network_charges.export_c_per_kwh": 2,
    "network_charges.local_import_c_per_kwh": 4,
    "network_charges.local_export_c_per_kwh": 1,
}
LOAD = "feedermarket.participants:FlexibleLoad"


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-homes")
    rows = [f"2024-03-04 {hour:02}:00,1,4,5,0" for hour in range(24)]
    header = "interval_start,roof_load_kw,roof_pv_kw,flat_load_kw,flat_pv_kw"
    settings = RATES | two_homes(folder, "\n".join([header, *rows]), ["roof", "flat"])
    return settings | {
        "time.steps": 2,
        "time.horizon": 2,
        "upstream.import_c_per_kwh": 30,
        "upstream.export_c_per_kwh": 5,
    }


@pytest.fixture(scope="module")
def admm_run(homes, run_once):
    participants = [{"model": LOAD, "node": "end", "parameters": {"value_c_per_kwh": 100}}]
    return run_once("charged-admm", homes | {"market.clearing": "admm", "participants": participants})


def first_step(path):
    """Each aggregator's p, its income from energy and its network charge."""
    played = RunFolder(path).round(0)
    return [played.traded.p_kw[:, 0].tolist(), played.ledger.energy_income_c, played.ledger.network_charge_c]


def near(*rows, within=1e-6):
    return [pytest.approx(row, abs=within) for row in rows]


@pytest.mark.parametrize("clearing", ["none", "envelopes"])
def test_with_no_market_homes_pay_the_full_rates_and_spill_what_would_cost_them_to_export(homes, clearing, tmp_path):
    settings = {"market.clearing": clearing, "network_charges.export_c_per_kwh": {"00:00": 2, "01:00": 6}}
    run = feedermarket.run(out=tmp_path, settings=MEMORY | homes | settings)
    assert first_step(tmp_path) == near([3, -5], [15, -150], [6, 50])
    assert run.dispatch.query("step == 1").spill_kw.tolist() == pytest.approx([3, 0])
    assert run.prices.energy_c_per_kwh.tolist() == [30, 30]
    assert run.verify() == []


def test_under_admm_a_custom_participant_buys_until_a_kwh_is_worth_the_price_and_its_charge(admm_run):
    """100 / (1 + 1.5 kW) = 36 + 4."""
    assert first_step(admm_run) == near([3, -5, -1.5], [108, -180, -54], [3, 20, 6], within=0.01)
    assert feedermarket.open_run(admm_run).verify(equilibrium=True, participants=[LOAD]) == []


def test_peers_clear_at_the_same_price(homes, tmp_path):
    run = feedermarket.run(out=tmp_path, settings=MEMORY | homes | {"market.clearing": "peer", "time.steps": 1})
    assert first_step(tmp_path) == near([3, -5], [108, -180], [3, 20], within=0.01)
    assert run.verify(equilibrium=True) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (raised, "the network charge booked to roof is not what the rates give"),
        (lambda _: None, "the network charge booked to flat is not what the rates give"),
        (lambda charges: charges[1:], "network_charge_c has the shape [2], not [3]"),
    ],
)
def test_a_forged_charge_is_found(admm_run, change, words, tmp_path):
    copy = shutil.copytree(admm_run, tmp_path / "copy")
    assert words in forge(copy, 1, {("ledger", "coordinator"): [("network_charge_c", change)]})


def test_a_sale_that_earns_less_than_its_charge_is_regretted(homes, run_once):
    """At a price of 0.5 c/kWh and a rate of 1, `roof` loses 1.5 c by selling 3 kWh."""
    played = RunFolder(run_once("charged-central", homes)).round(0)
    equilibrium = Equilibrium(2, {})
    assert not list(equilibrium(played, None))
    played.posted = replace(played.posted, nodal=played.posted.nodal * 0.5 / 36)
    assert "roof by 1.5 c" in next(equilibrium(played, None))


def test_a_held_aggregator_pays_its_charge(homes, tmp_path):
    holding = {"bus.on_silence": "hold", "bus.deadline_s": 0.1}
    run = play(tmp_path, MEMORY | homes | holding, lose(kind="offer", sender="flat", step=1))
    assert (run.summary["held_steps"], run.verify()) == ([1], [])
    assert RunFolder(tmp_path).round(1).ledger.network_charge_c == pytest.approx([3, 20])


async def test_an_external_participant_is_told_the_rates_and_its_charge(homes, tmp_path):
    """In the second hour, exporting would cost it more than the price."""
    heard = {}
    dear = {"00:00": 1, "01:00": 40}
    rates = {"network_charges.export_c_per_kwh": dear, "network_charges.local_export_c_per_kwh": dear}

    async def route(broker, packet):
        if not packet.subject.endswith(".to.roof"):
            return await broker.deliver(packet)
        message = json.loads(packet.payload)
        heard[message["kind"], message["step"]] = message
        if message["kind"] == "call_for_offer":
            answer = solar_home.offer(message) | {"net_supply_kw": [[3.0]]}
        elif message["kind"] == "call_for_trade":
            answer = solar_home.trade(message, 3.0)
        else:
            return None
        answer |= {"sender": "roof", "step": message["step"], "attempt": message["attempt"]}
        subject = packet.subject.replace(".to.", ".from.")
        return await broker.deliver(replace(packet, subject=subject, payload=json.dumps(answer).encode()))

    async with services_of(tmp_path, homes | rates | {"bus.outside": ["roof"]}) as services:
        services.broker.route = partial(route, services.broker)
        services.start()
        await services.finish()
    call, receipt = heard["call_for_trade", 0], heard["receipt", 0]
    assert call["energy_c_per_kwh"] == pytest.approx([36, 36])
    assert (call["import_charge_c_per_kwh"], call["export_charge_c_per_kwh"]) == ([4, 4], [1, 40])
    assert (receipt["energy_income_c"], receipt["network_charge_c"]) == pytest.approx((108, 3))
    assert (first_step(tmp_path)[0][0], RunFolder(tmp_path).round(1).traded.p_kw[0, 0]) == (3, 0)
    assert feedermarket.open_run(tmp_path).verify() == []
