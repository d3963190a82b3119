"""A run as a notebook shows it: its summary, and the report's charts one at a time."""

from functools import cached_property

from matplotlib.figure import Figure

from feedermarket.reports.figures import draw
from feedermarket.reports.page import fragment
from feedermarket.reports.run import blocks_of, status_warning
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views import words
from feedermarket_core.views.blocks import Block, Chart, Drawing, Table, remarks
from feedermarket_core.views.history import History


def summary_html(folder: RunFolder) -> str:
    """The printed summary as HTML. That of an unfinished run is of its rounds so far."""
    rounds = folder.log.rounds()
    if not (blocks := list[Block](status_warning(folder, rounds))):
        summary, lead = folder.summary(), words.summary_text(folder).partition("\n")[0]
    elif rounds:
        summary, lead = History(folder).summary(), ""
    else:
        return fragment(blocks)
    blocks += remarks(summary["warnings"], "warning")
    figures = [*words.network_model(folder), *words.headlines(summary, folder.context)]
    blocks.append(Table("summary", folder.path.resolve().name, (), figures, lead=lead))
    return fragment([*blocks, *remarks(summary["notes"], "note")])


class RunCharts:
    """The charts of a run's report, as far as the run had come when they were first asked for."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self.rounds = folder, folder.log.rounds()

    def titles(self) -> dict[str, str]:
        return {name: chart.title for name, chart in self._by_name.items()}

    def figure(self, name: str) -> Figure:
        if name not in self._by_name:
            raise InputError(
                f"{name!r} is not one of this run's charts: {', '.join(self._by_name)}."
                + did_you_mean(str(name), self._by_name)
            )
        return draw(self._by_name[name])

    @cached_property
    def _by_name(self) -> dict[str, Chart | Drawing]:
        return {block.key: block for block in blocks_of(self._folder) if isinstance(block, Chart | Drawing)}
