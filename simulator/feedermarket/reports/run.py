"""The report of one run."""

from collections.abc import Iterator
from pathlib import Path

from feedermarket.reports.page import write_figures, write_page
from feedermarket_core.base.errors import InputError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views import customer, day, fairness, feeder, traffic
from feedermarket_core.views.blocks import Block, Heading, Table, Text
from feedermarket_core.views.history import Choice, History

_PARTS = {
    "The feeder": feeder.feeder,
    "The most affected customer": customer.customer,
    "Fairness": fairness.fairness,
    "The solver": traffic.solver,
}


def write_report(folder: RunFolder, figures: bool) -> Path:
    """Writes the run's `report.html`."""
    blocks = blocks_of(folder)
    if figures:
        write_figures(folder.path / "figures", blocks)
    return write_page(folder.path / "report.html", f"feedermarket: {folder.path.resolve().name}", blocks)


def blocks_of(folder: RunFolder) -> list[Block]:
    """All that a run's report shows."""
    history = History(folder)
    if not history.steps:
        raise InputError(f"{folder.path}: has no recorded round.")
    step = history.most_congested_step()
    chosen = (
        f"Tables and pictures of a single step show {history.time_axis.names[step]}. "
        f"That is the most congested step, in which {history.most_congested_reason()}."
    )
    blocks: list[Block] = [*status_warning(folder, history.steps), Text(chosen, "note")]
    blocks += day.day(history, Choice(step))
    for heading, view in _PARTS.items():
        if not (view is customer.customer and history.setup.is_first_release):
            blocks += [Heading(heading), *view(history, Choice(step))]
    made_with = [*folder.manifest["versions"].items(), *folder.manifest["input_sha256"].items()]
    blocks.append(Table("versions", "Versions, and the SHA-256 of each input", (), made_with, wide=True))
    return blocks


def status_warning(folder: RunFolder, rounds: int) -> Iterator[Text]:
    """A warning if the run is not complete."""
    if (status := folder.status()) != "complete":
        state = f"This run is {status}" if status != "failed" else f"This run failed ({folder.summary().get('error')})"
        yield Text(f"{state}, and has {rounds} of its {folder.setup.steps} rounds.", "warning")
