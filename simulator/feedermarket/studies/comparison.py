"""A comparison of variants of a scenario, as users start it and read it."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.figure import Figure

from feedermarket.reports.notebook import NamedCharts
from feedermarket.reports.page import fragment, write_figures, write_page
from feedermarket.studies import cautions
from feedermarket.studies.charts import charts
from feedermarket.studies.figure_tables import figure_tables
from feedermarket.studies.running import run_all
from feedermarket.studies.tables import tabulate
from feedermarket.studies.variants import Value, Variant, crossed
from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.files import whole_file
from feedermarket_core.base.paths import path_shortener
from feedermarket_core.formats.csv import write_csv
from feedermarket_core.views.blocks import Block, remarks
from feedermarket_core.views.terminal import table_text
from feedermarket_core.views.words import printable

logger = logging.getLogger(__name__)


class Comparison:
    """What `compare` returns. Printed, or in a notebook, it shows its main figures and its warnings."""

    def __init__(
        self, variants: Sequence[Variant], errors: Mapping[Path, str], out: Path, stored_c_per_kwh: float | None
    ) -> None:
        self._out, self._tables = out, tabulate(variants, set(errors), out, stored_c_per_kwh)
        self._errors = {each.label: errors[each.path] for each in variants if each.path in errors}
        self._failures = [f"{label} failed: {error}" for label, error in self._errors.items()]
        self._warnings, self._notes = cautions.warnings(self._tables), cautions.notes(self._tables)
        self._charts = list(charts(self._tables))

    @property
    def path(self) -> Path:
        """The folder with its files. The column `run` of `table` is relative to it."""
        return self._out

    @property
    def table(self) -> pd.DataFrame:
        """A row for each variant, as in `comparison.csv`."""
        return self._tables.table.copy()

    @property
    def gains(self) -> pd.DataFrame:
        """A row for each variant and aggregator, as in `gains.csv`."""
        return self._tables.gains.copy()

    @property
    def seeds(self) -> pd.DataFrame:
        """Each gain's mean and range over the seeds, as in `seeds.csv`."""
        return self._tables.seeds.copy()

    @property
    def warnings(self) -> list[str]:
        """The failures, and the warnings of the comparison and of every run."""
        return [*self._failures, *self._warnings]

    def charts(self) -> dict[str, str]:
        """The titles of the report's charts, by the names that `plot` takes."""
        return NamedCharts(self._charts).titles()

    def plot(self, name: str) -> Figure:
        """One of the report's charts, as a new Matplotlib figure. Save it with its own `savefig`."""
        return NamedCharts(self._charts).figure(name)

    def __repr__(self) -> str:
        said = "\n".join(map(printable, [*self._warnings, *self._notes]))
        return "\n\n".join([*map(table_text, figure_tables(self._tables)), said]).rstrip()

    def _repr_html_(self) -> str:
        return fragment(self._blocks(with_charts=False))

    def _blocks(self, with_charts: bool) -> list[Block]:
        main, *details = figure_tables(self._tables)
        shorten = path_shortener()  # as in a run's folder, since the report may be sent
        failures = [f"{label} failed: {shorten(error)}" for label, error in self._errors.items()]
        said = [*remarks([*failures, *self._warnings], "warning"), *remarks(self._notes, "plain")]
        return [main, *said, *(self._charts if with_charts else []), *details]

    def _write(self, figures: bool) -> None:
        tables = self._tables
        for name, table in (("comparison", tables.table), ("gains", tables.gains), ("seeds", tables.seeds)):
            with whole_file(self._out / f"{name}.csv") as file:
                write_csv([pa.Table.from_pandas(table, preserve_index=False)], file)
        blocks = self._blocks(with_charts=True)
        if figures:
            write_figures(self._out / "figures", blocks)
        write_page(self._out / "report.html", "feedermarket: a comparison", blocks)


def compare(
    scenario: str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    designs: bool = False,
    vary: Mapping[str, Iterable[Any]] | None = None,
    variants: Iterable[Mapping[str, Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    stored_c_per_kwh: float | None = None,
    dask: str | None = None,
    figures: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run variants of a scenario file, by default of the default day, and set each against the first.

    `designs` runs today's two rules and the two markets. `vary` gives values to try, as in {"seed": [0, 1, 2]}, and
    several keys give every combination. Each of `variants` is one more set of changes, beside the scenario as it is.
    `settings` hold for all. `stored_c_per_kwh` is the price of stored energy, by default the first variant's mean.

    `out` defaults to a new folder under `runs`, and variants that are finished there are not run again. Raises
    InputError before anything runs. A variant that fails has the status "failed" and no figures, and stops no other.
    """
    vary = _by_setting(vary, 'vary: give each setting with its values, as in {"seed": [0, 1, 2]}.')
    settings = _by_setting(settings, 'settings: give each setting with its value, as in {"fleet.aggregators": 30}.')
    others = _changes(variants)
    if not isinstance(designs, bool | np.bool_):
        raise InputError('designs: is True or False. To choose some, use vary={"market.clearing": [...]}.')
    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("scenario: give the path of a scenario file. Settings go in settings=.")
    if not (designs or vary or others):
        raise InputError(
            'nothing varies. Pass designs=True, or such as vary={"market.reactive_trading": [True, False]}.'
        )
    folder = Path("runs", f"{datetime.now():%Y%m%d-%H%M%S}-comparison") if out is None else Path(out)
    planned = crossed(
        None if scenario is None else Path(scenario),
        settings,
        [(key, _values(key, values)) for key, values in vary.items()],
        others,
        folder,
        designs,
    )
    check_stored_price(stored_c_per_kwh, "stored_c_per_kwh")
    comparison, failures = run_and_compare(planned, folder, stored_c_per_kwh, dask, figures, progress)
    for failure in failures:
        logger.warning("%s", failure)
    return comparison


def run_and_compare(
    variants: Sequence[Variant],
    out: Path,
    stored_c_per_kwh: float | None,
    dask: str | None,
    figures: bool,
    progress: bool,
) -> tuple[Comparison, list[str]]:
    """Runs what is not finished, and writes the comparison's files. Also returns a line for each failure."""
    comparison = Comparison(variants, run_all(variants, dask, progress), out, stored_c_per_kwh)
    comparison._write(figures)
    return comparison, comparison._failures


def check_stored_price(price: object, place: str) -> None:
    if price is None:
        return
    if isinstance(price, bool) or not (isinstance(price, Real) and abs(float(price)) <= limits.MAGNITUDE):
        raise InputError(f"{place}: is {price!r}, and has to be a price in c/kWh.")


def _by_setting(given: object, problem: str) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise InputError(problem)
    return given


def _changes(variants: Iterable[Mapping[str, Any]] | None) -> list[dict[str, Value]]:
    problem = 'variants: give a list with the changes of each, as in [{"market.clearing": "none"}].'
    if not isinstance(variants, Iterable | None):
        raise InputError(problem)
    return [
        {key: Value.of(key, value) for key, value in _by_setting(changes, problem).items()}
        for changes in islice(() if variants is None else variants, limits.VARIANTS)
    ]


def _values(key: str, values: Iterable[Any]) -> list[Value]:
    found = [] if isinstance(values, str | Mapping) or not isinstance(values, Iterable) else values
    listed = [Value.of(key, value) for value in islice(found, limits.VARIANTS + 1)]
    if not listed:
        raise InputError(f"vary: {key} needs a list of the values to try.")
    return listed
