"""A run on disk, as users read it."""

import os
import time
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.base.files import whole_file
from feedermarket_core.protocol.codec import LOGGED
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.log import SETUP, Entry
from feedermarket_core.views.words import message_content

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from feedermarket.explanation import PriceExplanation
    from feedermarket.reports.notebook import NamedCharts


class Run:
    """A run on disk. Its tables have rows for each executed step, with `step` and a zone-aware `time`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = RunFolder(Path(path))
        self._charts: NamedCharts | None = None
        self._charted_rounds = 0

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from feedermarket.reports.notebook import summary_html

        return summary_html(self._folder)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, without its seal."""
        return self._folder.summary()

    @property
    def prices(self) -> "pd.DataFrame":
        return self.table("prices")

    @property
    def dispatch(self) -> "pd.DataFrame":
        return self.table("dispatch")

    @property
    def voltages(self) -> "pd.DataFrame":
        return self.table("voltages")

    def table(self, name: str) -> "pd.DataFrame":
        """One of prices, dispatch, voltages, nodes, lines, limits, totals, plans, metrics and connections.

        A run with phases also has controls and moved_limits.
        """
        from feedermarket_core.record.tables import PHASE_TABLES, table_names

        names = table_names(self._folder.setup)
        if name in PHASE_TABLES and name not in names:
            raise InputError(
                f"{self.path}: ran on the balanced model, so it has no table {name}. "
                'Run the scenario with feeder.phases = "each".'
            )
        if name == "connections" and name not in names:
            raise InputError(f"{self.path}: an earlier release made it, so it has no table {name}. Run it again.")
        if name not in names:
            raise InputError(f"{name!r} is not one of the tables {', '.join(names)}.{did_you_mean(name, names)}")
        return self._folder.table(name).to_pandas()

    def charts(self) -> dict[str, str]:
        """The titles of the report's charts, by the names that `plot` takes."""
        return self._current_charts().titles()

    def plot(self, name: str) -> "Figure":
        """One of the report's charts, as a new Matplotlib figure. Save it with its own `savefig`."""
        return self._current_charts().figure(name)

    def why(self, *, step: int | None = None, at: str | None = None) -> "PriceExplanation":
        """Split one place's price in one step into the price at the root and each congested limit's part.

        `at` names a node, or with phases a customer. By default the step is the most congested one, and the place is
        the one whose price is then furthest from the root's.
        """
        from feedermarket.explanation import PriceExplanation

        if not self._folder.context.traits.has_prices:
            raise InputError(f"{self.path}: has no market, so homes pay the upstream tariff and no price of their own.")
        self._check_step(0 if step is None else step)
        return PriceExplanation(self._folder, step, None if at is None else str(at))

    def export(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write every table as CSV into `folder`, and return the files."""
        from feedermarket_core.formats.csv import write_csv
        from feedermarket_core.record.tables import table_names

        self._check_step(0)
        names = table_names(self._folder.setup)
        paths = [Path(folder) / f"{name}.csv" for name in names]
        for name, path in zip(names, paths, strict=True):
            with whole_file(path) as file:
                write_csv(self._folder.pieces(name), file)
        return paths

    def case(self, step: int) -> dict[str, Any]:
        """The window that round `step` cleared, as the content of a case file."""
        from feedermarket_core.formats.case import describe, describe_guess

        self._check_step(step)
        settled, setup = self._folder.round(step), self._folder.setup
        traits = settled.context.traits
        if setup.guests:
            raise InputError(f"{self.path}: a case cannot hold custom participants.")
        if not traits.has_prices:
            raise InputError(f"{self.path}: a case cannot hold a run with no market.")
        case = describe(settled.window, setup.feeder, setup.aggregators, setup.nodes, step)
        case["export_kept"] = setup.export_kept
        if not traits.trades_limits:
            case["limit_trading"] = False
        if step:
            previous = self._folder.round(step - 1)
            case["warm_start"] = describe_guess(settled.window, previous.next_guess(settled.window.steps))
            if setup.is_first_release:  # whose solver started from the energy price alone
                case["warm_start"] = {"energy_c_per_kwh": case["warm_start"]["energy_c_per_kwh"]}
            if previous.grid_state.settings:
                case["control_settings"] = previous.grid_state.settings
        return case

    def messages(
        self, *, step: int | None = None, aggregator: str | None = None, kind: str | None = None, arrays: bool = False
    ) -> Iterator[dict[str, Any]]:
        """The log's messages, each with `at`: when the broker stored it, in seconds since 1970.

        With `arrays`, matrices are rows of numbers and not base64.
        """
        return (message_content(entry, arrays) for entry in self._entries(step, aggregator, kind))

    def verify(self, *, equilibrium: bool = False, participants: Sequence[str] = ()) -> list[str]:
        """Audit the run from its log. Returns every problem, so an empty list means that it passed.

        With `equilibrium`, it also checks that no aggregator regrets a trade. `participants` must name the code of the
        run's custom participants, each as "MODULE:CLASS".
        """
        from feedermarket_core.record.verification import verification

        return list(verification(self._folder, equilibrium, participants)[0])

    def _current_charts(self) -> "NamedCharts":
        from feedermarket.reports.notebook import NamedCharts
        from feedermarket.reports.run import blocks_of

        rounds = self._folder.rounds()
        if self._charts is None or self._charted_rounds != rounds:
            self._charts, self._charted_rounds = NamedCharts(blocks_of(self._folder)), rounds
        return self._charts

    def _entries(
        self, step: int | None, aggregator: str | None, kind: str | None, follow: bool = False
    ) -> Iterator[Entry]:
        setup = self._folder.setup
        if kind is not None and kind not in LOGGED:
            raise InputError(f"{kind!r} is not one of the kinds {', '.join(LOGGED)}.{did_you_mean(kind, LOGGED)}")
        if step is not None and not (follow and 0 <= step < setup.steps):
            self._check_step(step)
        sender = None if aggregator is None else setup.worker_of(aggregator)
        steps = range(SETUP, setup.steps) if step is None else range(step or SETUP, step + 1)
        return (
            entry
            for recorded in takewhile(lambda wanted: self._is_recorded(wanted, follow), steps)
            for entry in self._folder.log.read(recorded, self._folder.context)
            if kind in (None, entry.message.kind) and sender in (None, entry.message.sender)
        )

    def _is_recorded(self, step: int, wait: bool) -> bool:
        path = self._folder.log.path(step)
        while wait and not path.exists() and self._folder.status() == "running":
            time.sleep(0.1)
        return path.exists() or step < self._folder.rounds()  # which raises if the file was lost

    def _check_step(self, step: int) -> None:
        rounds = self._folder.rounds()
        if not 0 <= step < rounds:
            has = f"has the steps 0 to {rounds - 1}, and no step {step}" if rounds else "has no recorded round"
            raise InputError(f"{self.path}: {has}.")
