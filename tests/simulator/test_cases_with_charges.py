"""A round with network charges, taken out as a case."""

import json

import numpy as np
import pytest

import feedermarket
from tests.stack import MEMORY, SMALL

CHARGES = {
    "network_charges.import_c_per_kwh": 10,
    "network_charges.local_import_c_per_kwh": {"00:00": 3, "11:30": 0, "13:00": 6},
    "network_charges.local_export_c_per_kwh": {"00:00": 1, "14:00": -2, "16:00": 1},
    "upstream.connected": True,
    "time.steps": 2,
}
VARIANTS = {
    "an outage": {
        "events": [{"kind": "outage", "at": "11:30", "hours": 1, "announced": True}],
        "storage.model": "physical",
    },
    "envelopes that cannot be traded": {"market.limit_trading": False},
    "AC-safe limits": {"envelopes.ac_safe": True},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_case_with_charges_clears_as_its_round_did(variant, tmp_path, cli):
    run = feedermarket.run(out=tmp_path / "run", settings=SMALL | MEMORY | CHARGES | VARIANTS[variant])
    assert run.summary["fallbacks"] == 0
    assert cli("case", run.path, "--step", 1, "--out", tmp_path / "case.json")[0] == 0
    assert cli("clear", tmp_path / "case.json", "--out", tmp_path / "result.json")[0] == 0

    case, result = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("case", "result"))
    local_c_per_kwh = np.array(case["local_charges"]["import_c_per_kwh"])
    assert local_c_per_kwh.tolist() == [0] * 3 + [6] * 9
    tariff_c_per_kwh = next(run.messages(kind="setup"))["upstream"]["import_c_per_kwh"][1:13]
    assert case["upstream"]["import_c_per_kwh"] == pytest.approx(np.add(tariff_c_per_kwh, 10 - local_c_per_kwh))

    assert result["energy_price_c_per_kwh"][0] == pytest.approx(run.prices.energy_c_per_kwh[1], abs=1e-6)
    executed_kw = run.dispatch[run.dispatch.step == 1].p_kw.tolist()
    assert [aggregator["p_kw"][0] for aggregator in result["aggregators"]] == pytest.approx(executed_kw, abs=1e-5)
