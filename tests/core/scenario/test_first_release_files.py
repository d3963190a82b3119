"""A run that the first release began on a file that it misread still ends on the inputs that it began with."""

import pytest

from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.core.readers.day import EXPORT, IMPORT, LOAD, SOLAR, TIMES, lines, total

# Each file, and the kWh at noon that the first release read from it.
MISREAD = {
    "a type on every row": (
        lines("TYPE,start,IMPORT (kWh),EXPORT (kWh)", "Electric usage", TIMES, IMPORT, EXPORT),
        EXPORT[24],
    ),
    "grid consumption": (
        lines("start,PV kWh,Feed-in kWh,Grid Consumption kWh", TIMES, SOLAR, EXPORT, IMPORT),
        -SOLAR[24],
    ),
    "running totals": (lines("start,load_kwh", TIMES, total(LOAD)[:-1]), total(LOAD)[24]),
    "phases": (lines("start,Load L1 kWh,Load L2 kWh,Load L3 kWh", TIMES, LOAD, LOAD, LOAD), LOAD[24]),
}


@pytest.mark.parametrize("form", MISREAD)
def test_a_misread_meter_file_is_rebuilt_as_it_was_read(form, tmp_path, caplog):
    rows, noon_kwh = MISREAD[form]
    (path := tmp_path / "meters.csv").write_text("\n".join(rows))
    settings = {"meters.file": path, "fleet.aggregators": 1, "fleet.homes_per_aggregator": 1, "time.steps": 1}
    folder = RunFolder.create(tmp_path / "run", build_scenario(load_scenario(None, settings), first_release=True))

    rebuilt = folder.rebuild(load_scenario(folder.path / "scenario.toml", {}))
    assert -rebuilt.fleet.net_supply_kw[0, 24] / 2 == pytest.approx(noon_kwh)
    assert "as an earlier release built them" in caplog.text
