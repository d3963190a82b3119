"""A run's tables in memory, kept up with a run that is still going."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.network.tree import Tree
from feedermarket_core.record.customers import RunCustomers
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.market_nodes import MarketNodes
from feedermarket_core.record.summary import summarise
from feedermarket_core.views.blocks import Axis
from feedermarket_core.views.words import clock

_Cache = dict[Hashable, tuple[int, pa.Table]]  # rows, with the number of rounds that they cover

MOST_HINTS = 2_000  # names among which a near miss is looked for

_SINGLES_KEPT = 20  # aggregators and customers whose rows stay in memory
_TICK_MINUTES = (5, 15, 30, 60, 120, 240, 360, 720, *(1440 * days for days in (1, 2, 3, 7, 14, 28, 56, 112)))


@dataclass(frozen=True)
class Choice:
    """What the user has picked in the dashboard. Where a field is None, each view picks a default."""

    step: int
    node: str | None = None
    connection: str | None = None  # a customer's name; it goes before `node`
    aggregator: str | None = None
    colour: str = "voltage"
    sender: str | None = None
    kind: str | None = None


class History:
    """A run's tables, read on demand and cached. It is not thread-safe."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.setup = folder, folder.setup
        self.steps = folder.rounds()
        self.context, self.network = folder.context, folder.context.network
        self._tables: _Cache = {}
        self._of_single: _Cache = {}
        self._summary: dict[str, Any] = {}
        self._totals: dict[Hashable, tuple[int, dict[str, Floats]]] = {}
        self.round = lru_cache(maxsize=2)(folder.round)

    def refresh(self) -> None:
        """Takes in the rounds that have been recorded since."""
        self.steps = self.folder.log.rounds(self.steps)

    @property
    def is_warming_up(self) -> bool:
        """Whether the run has a warm-up, and no round after it yet."""
        return bool(self.setup.warm_up_steps) and self.steps <= self.setup.counted_steps.start

    @property
    def counted(self) -> range:
        """The rounds that totals and the summary are of: those after the warm-up, or until there is one, its own."""
        return range(0 if self.is_warming_up else self.setup.counted_steps.start, self.steps)

    def column(self, table: str, name: str) -> Any:
        if table in ("connections", "dispatch"):  # these are large, so only the columns that are asked for are kept
            return self._read(self._tables, (table, name), table, columns=[name])[name].to_numpy()
        return self._read(self._tables, table, table)[name].to_numpy()

    def by_step(self, table: str, name: str) -> Floats:
        """A column as [steps, rows of one step]."""
        return np.asarray(self.column(table, name)).reshape(self.steps, -1)

    def of_aggregator(self, i: int, name: str) -> Any:
        """Aggregator i's values in a column of `dispatch`, [steps]. That table is too large to keep whole."""
        return self._of_one("dispatch", i, len(self.setup.aggregators))[name].to_numpy()

    def of_customer(self, at: int, name: str) -> Any:
        """A customer's values in a column of `connections`, [steps]."""
        return self._of_one("connections", at, len(self.customers.names))[name].to_numpy()

    def totals(self, table: str, names: tuple[str, ...]) -> dict[str, Floats]:
        """Columns of `dispatch` or `connections`, each added up over the counted rounds: [rows of one step]."""
        rows = len(self.setup.aggregators if table == "dispatch" else self.customers.names)
        key = table, names, self.counted.start
        known, totals = self._totals.get(key) or (self.counted.start, {name: np.zeros(rows) for name in names})
        for piece in self.folder.pieces(table, list(names), range(known, self.steps)):
            totals = {name: totals[name] + piece[name].to_numpy().reshape(-1, rows).sum(axis=0) for name in names}
        self._totals[key] = self.steps, totals
        return totals

    def priced(self, step: int) -> tuple[Ints, Floats]:
        """The constraints that have a price in a step, as indices, and their prices."""
        now = self.column("limits", "step") == step
        indices = [self.network.constraint_index[name] for name in self.column("limits", "limit")[now]]
        return np.array(indices, np.int64), self.column("limits", "price_c_per_unit")[now]

    def local_prices(self) -> Floats:
        """[steps, places]: the energy price in c/kWh at each customer with phases, and else at each node."""
        return self.by_step("connections" if self.setup.has_phases else "nodes", "energy_c_per_kwh")

    def most_congested_step(self) -> int:
        """The counted step in which the network's limits matter most. The run must have a recorded round.

        If any limit has a price, it is the step, among those with such a price, in which energy prices lie furthest
        apart. Otherwise it is the step in which a voltage or a loading is closest to its limit, or furthest beyond it.
        """
        if len(priced := self._priced_steps()):
            return int(priced[self._price_spread_c_per_kwh()[priced].argmax()])
        return self.counted.start + int(self._share_of_limit()[self.counted.start :].argmax())

    def most_congested_reason(self) -> str:
        """What singles out `most_congested_step`, as a clause."""
        if len(self._priced_steps()):
            return "energy prices differ most across the feeder"
        if self._share_of_limit()[self.counted.start :].max() > 1:
            return "a voltage or a loading is furthest beyond its limit"
        return "a voltage or a loading is closest to its limit"

    def _priced_steps(self) -> Ints:
        """The counted steps in which a limit has a price."""
        steps = np.unique(self.column("limits", "step")).astype(np.int64)
        return steps[steps >= self.counted.start]

    def _price_spread_c_per_kwh(self) -> Floats:
        """[steps]: the highest energy price less the lowest, over the root and all places that have a price."""
        return np.ptp(np.column_stack([self.local_prices(), self.column("prices", "energy_c_per_kwh")]), axis=1)

    def _share_of_limit(self) -> Floats:
        """[steps]: the largest share of its limit that any customer's AC voltage or any line's flow reaches.

        A voltage's share is 0 in the middle of its band and 1 at either end. A step with no AC solution gets 0.
        """
        customers = self.customers
        outside_pu = customers.outside_pu(*customers.voltages_pu(self.steps, self.column))
        voltage = 1 + outside_pu / (np.ptp(customers.band_pu, axis=0) / 2)
        if self.setup.has_phases:
            loading = self.by_step("lines", "loading")
        else:
            loading = self.by_step("lines", "flow_ac_kva") / self.by_step("lines", "limit_kva")
        return np.asarray(np.fmax.reduce(np.column_stack([voltage, loading]), axis=1, initial=0.0))

    def summary(self) -> dict[str, Any]:
        """The summary so far. During a warm-up it is of that, and its first warning says so."""
        if self._summary.get("steps") != self.steps:
            if self.is_warming_up and self.steps:
                self._summary = self._summary_of_warm_up()
            else:
                self._summary = summarise(self.context, self.steps, self.column)
        return self._summary

    def _summary_of_warm_up(self) -> dict[str, Any]:
        context = copy(self.context)
        context.setup = self.setup.model_copy(update={"warm_up_steps": None})
        summary = summarise(context, self.steps, self.column)
        end = clock(self.setup.counted_steps.start, self.setup)
        summary["warnings"].insert(0, f"These figures are of the warm-up, which ends at {end} and will not be counted.")
        return summary

    @cached_property
    def tree(self) -> Tree:
        """The feeder's lines, which with phases are its outline."""
        return Tree(self.setup.feeder)

    @cached_property
    def customers(self) -> RunCustomers:
        return RunCustomers(self.context)

    @cached_property
    def customer_index(self) -> dict[str, int]:
        """Each customer's place in one step of `connections`."""
        return {name: at for at, name in enumerate(self.customers.names)}

    def customer_named(self, name: str) -> int:
        if name not in self.customer_index:
            hint = did_you_mean(name, self.customers.names[:MOST_HINTS])
            raise InputError(f"{name!r} is not a connection of the feeder.{hint}")
        return self.customer_index[name]

    @cached_property
    def market_nodes(self) -> MarketNodes:
        return MarketNodes(self.context)

    @cached_property
    def time_axis(self) -> Axis:
        setup, minutes = self.setup, self.setup.timeline.wall_minutes
        least = max(setup.steps * setup.step_minutes / 7, setup.step_minutes)
        every = next((interval for interval in _TICK_MINUTES if interval >= least), _TICK_MINUTES[-1])
        ticks = np.flatnonzero(np.diff(minutes // every, prepend=(minutes[0] - 1) // every)).tolist()
        names = [clock(step, setup) for step in range(setup.steps)]
        return Axis(f"Time ({setup.timezone})", names, ticks or [0], is_time=True)

    def _of_one(self, table: str, row: int, rows: int) -> pa.Table:
        """Row number `row` of the `rows` that a table has in each step."""
        for old in [key for key in self._of_single if key != (table, row)][:-_SINGLES_KEPT]:
            del self._of_single[old]
        return self._read(self._of_single, (table, row), table, rows=slice(row, None, rows))

    def _read(
        self, cache: _Cache, key: Hashable, table: str, rows: slice | None = None, columns: list[str] | None = None
    ) -> pa.Table:
        """The `rows` of a table in all rounds so far, cached under `key`. Only new rounds are read from disk."""
        known, kept = cache.get(key, (0, None))
        if kept is None or known < self.steps:
            pieces = [
                piece.take(np.arange(len(piece))[rows]) if rows else piece
                for piece in self.folder.pieces(table, columns, range(known, self.steps))
            ]
            kept = pa.concat_tables([kept, *pieces] if kept is not None else pieces).combine_chunks()
            cache[key] = self.steps, kept
        return kept
