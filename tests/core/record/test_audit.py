import gzip

import pyarrow.compute as pc
import pytest

from feedermarket_core.record.audit import audit
from feedermarket_core.record.damage import REBUILD
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.json_files import write_summary
from tests.damage import forge_table
from tests.forgery import forge, raised


def test_a_log_that_is_written_again_unchanged_verifies(copied_run):
    assert forge(copied_run, 1, {}) == ""


@pytest.mark.parametrize(
    ("message", "change", "said"),
    [
        (("trade", "a004"), [("p_kw", raised)], "the balance is off"),
        (("trade", "a004"), [("q_kvar", raised)], "the balance is off"),
        (("trade", "a004"), None, "has no trade from a004"),
        (("grid", "dnsp"), None, "has 0 grid messages"),
        (("grid", "dnsp"), [("v_pu", raised)], "linear voltages do not follow"),
        (("state", "a002"), [("stored_kwh", raised)], "a002 has stored energy that does not follow"),
        (("state", "a002"), [("spill_kw", raised)], "a002 does not conserve power"),
        (("offer", "a002"), [("x0_kwh", raised)], "a002 does not start with the stored energy"),
        (("ledger", "coordinator"), [("limit_income_c", raised)], "the income booked to a001"),
        (("prices", "coordinator"), [("energy_c_per_kwh", raised)], "nodal prices do not follow"),
        (("envelopes", "dnsp"), [("level", lambda level: 1.1 * level)], "limit trades do not balance"),
    ],
)
def test_a_changed_or_missing_message_is_found_even_under_a_new_seal(copied_run, message, change, said):
    assert said in forge(copied_run, 1, {message: change})


@pytest.mark.parametrize("change", [[("v_pu", raised)], None], ids=["changed", "missing"])
def test_a_damaged_round_casts_no_blame_on_later_ones(copied_run, change):
    assert [problem[:6] for problem in forge(copied_run, 1, {("grid", "dnsp"): change}).splitlines()] == ["step 1"]


def test_any_changed_byte_breaks_the_seal(copied_run, cli):
    path = copied_run / "log" / "000002.jsonl.gz"
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()).replace(b'"fast"', b'"piqp"')))
    status, _, errors = cli("verify", copied_run)
    assert (status, "000002.jsonl.gz: a message was changed" in errors) == (1, True)


@pytest.mark.parametrize("name", ["setup", "000001", "000003"])
def test_a_missing_file_of_the_log_fails(copied_run, cli, name):
    (copied_run / "log" / f"{name}.jsonl.gz").unlink()
    status, _, errors = cli("verify", copied_run)
    assert (status, "missing" in errors) == (1, True)


def test_tables_and_summary_must_agree_with_the_log_even_under_a_new_seal(copied_run):
    folder = RunFolder(copied_run)
    summary = folder.summary()
    write_summary(copied_run, folder.manifest["id"], summary | {"welfare_c": summary["welfare_c"] + 1})
    assert list(audit(folder)) == [f"summary.json: welfare_c is not what the log gives. {REBUILD}"]
    forge_table(copied_run, "prices", energy_c_per_kwh=lambda table: pc.add(table["energy_c_per_kwh"], 0.01))
    [problem] = audit(RunFolder(copied_run))
    assert problem.startswith("step 0: energy_c_per_kwh in the table prices")
