"""What a notebook shows: a run's summary, and a report's charts one at a time."""

from collections.abc import Iterable

from matplotlib.figure import Figure

from feedermarket.reports.figures import draw
from feedermarket.reports.page import fragment
from feedermarket.reports.run import status_warning
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views import words
from feedermarket_core.views.blocks import Block, Chart, Drawing, Table, Text, remarks
from feedermarket_core.views.history import History


def summary_html(folder: RunFolder) -> str:
    """The printed summary as HTML. That of an unfinished run is of its rounds so far."""
    rounds = folder.log.rounds()
    unfinished = list(status_warning(folder, rounds))
    if not rounds:
        return fragment(unfinished)
    summary = History(folder).summary() if unfinished else folder.summary()
    opening = Text(f"{folder.path.resolve().name}: {words.opening(summary, folder)}")
    tables = [Table(section.key, section.title, (), section.lines) for section in words.sections(summary, folder)]
    warnings = remarks(summary["warnings"], "warning")
    return fragment([*unfinished, opening, *warnings, *tables, *words.folded_notes(summary)])


class NamedCharts:
    """The charts among a report's blocks, by their keys."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._by_name = {block.key: block for block in blocks if isinstance(block, Chart | Drawing)}

    def titles(self) -> dict[str, str]:
        return {name: chart.title for name, chart in self._by_name.items()}

    def figure(self, name: str) -> Figure:
        if name not in self._by_name:
            hint = did_you_mean(str(name), self._by_name)
            raise InputError(f"{name!r} is not one of the charts {', '.join(self._by_name)}.{hint}")
        return draw(self._by_name[name])
