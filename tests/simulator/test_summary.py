"""The summary that a run prints."""

import feedermarket
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.profiles import SYNTHETIC_NOTE
from feedermarket_core.views.words import summary_text


def test_it_leads_with_the_homes_and_the_grid(lane_run):
    summary, text = feedermarket.open_run(lane_run).summary, summary_text(RunFolder(lane_run))
    _, homes, grid, market, *_ = text.split("\n\n")
    assert homes.startswith("The homes\n  A home's bill")
    assert grid.startswith(f"The grid\n  Highest voltage  {summary['customer_voltage']['max_volts']:.1f} V")
    assert "Welfare" in market.splitlines()[-1]


def test_a_long_list_of_notes_is_folded_but_warnings_never_are(small_run, monkeypatch):
    folder = RunFolder(small_run)
    summary = folder.summary()

    def printed(count):
        texts = [*(f"text {number}" for number in range(count - 1)), SYNTHETIC_NOTE]
        monkeypatch.setattr(folder, "summary", lambda: summary | {"notes": texts, "warnings": texts})
        text = summary_text(folder)
        assert f"Note: {SYNTHETIC_NOTE}" in text
        return text.count("Note: "), text.count("Warning: "), f"{count - 3} more notes are in summary.json" in text

    assert printed(4) == (4, 4, False)
    assert printed(9) == (3, 9, True)
