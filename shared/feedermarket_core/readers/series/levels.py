"""Read series of levels, such as prices and voltages. A level has a value at every moment, so gaps are refused."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.layout import Layout, Series, numbers_of
from feedermarket_core.readers.series.read import SeriesTable
from feedermarket_core.readers.series.readings import Readings
from feedermarket_core.readers.series.settings import ColumnSettings
from feedermarket_core.readers.series.stamps import Stamps
from feedermarket_core.readers.series.totals import amounts_from_totals


class Candidate(NamedTuple):
    """One series of a table, which a caller may choose."""

    group: Group
    column: Column
    role: str | None
    stated: ColumnSettings | None

    @property
    def text(self) -> str:
        """Everything that the file says about the series: its channel, column name, unit and legend."""
        return " ".join(filter(None, (self.group.channel, self.column.name, self.group.unit, self.column.legend)))

    @property
    def key(self) -> str:
        """The name by which the setting `columns` refers to the series."""
        return self.group.channel or self.column.key


@dataclass(frozen=True, eq=False)
class Levels:
    """K series over N consecutive intervals."""

    source: str
    noun: str  # what a value is
    edges: Ints  # [N + 1] seconds since 1970, or since midnight if `is_daily`
    values: Floats  # [K, N]
    lines: Ints  # [K, N]
    line_word: str
    is_daily: bool  # the values hold for every day, on the run's wall clock

    def place(self, series: int, interval: int) -> str:
        return f"{self.source} {self.line_word} {self.lines[series, interval]}"

    def means_by_step(self, timeline: Timeline) -> tuple[Floats, list[str]]:
        """The mean of each series over each step, [K, steps], and notes for the user.

        Past the last edge, the last day repeats.
        """
        if self.is_daily:
            starts = [f"{second // 3600:02}:{second // 60 % 60:02}" for second in self.edges[:-1]]
            return np.array([timeline.mean_of_bands(dict(zip(starts, row, strict=True))) for row in self.values]), []
        clock, noun = ZoneClock(timeline.timezone), self.noun
        first, end = self.edges[[0, -1]]
        minutes = round(timeline.start.timestamp()) + 60 * np.arange(timeline.steps * timeline.step_minutes)
        notes = []
        beyond = minutes >= end
        if not first <= minutes[0] < end or (beyond.any() and end - first < DAY):
            raise InputError(
                f"{self.source} covers {clock.text(first)} to {clock.text(end)}, and the run needs {noun}s from "
                f"{clock.text(minutes[0])} to {clock.text(minutes[-1] + 60)}. Set time.start, or give more {noun}s."
            )
        if beyond.any():
            minutes[beyond] = end - DAY + (minutes[beyond] - end) % DAY
            notes.append(f"The {noun}s end at {clock.text(end)}; their last 24 hours repeat from there.")
        by_minute = self.values[:, np.searchsorted(self.edges, minutes, "right") - 1]
        return by_minute.reshape(len(self.values), timeline.steps, -1).mean(axis=2), notes


class _Steps(NamedTuple):
    """One series over N consecutive intervals."""

    edges: Ints  # [N + 1]
    values: Floats  # [N]
    lines: Ints  # [N]


def candidates_in(table: SeriesTable, general_role: str) -> list[Candidate]:
    """Each series of a table that the user has not left out, with its role if the user or a name gives one.

    Where the user gives any column or channel a role, the others are left out. A channel's role wins over the
    `general_role` of a column.
    """
    context = table.context
    columns = [column for column in table.columns if column.role] or table.columns
    groups = [(group, context.stated_channel(group.channel)) for group in table.groups]
    if context.questions.is_open("where"):  # any one will do to find the other questions
        groups = groups[:1]
    groups = [(group, stated) for group, stated in groups if not stated or stated.role != "ignore"]
    groups = [(group, stated) for group, stated in groups if stated] or groups
    found = []
    for group, stated in groups:
        of_channel = stated.role if stated else context.kind.role_of(group.channel)
        for column in columns:
            role = column.role or context.kind.role_of(column.name) or context.kind.role_of(column.legend)
            if role == general_role or (role is None and len(columns) == 1):
                role = of_channel or role
            found.append(Candidate(group, column, role, stated or column.stated))
    return found


def read_levels(table: SeriesTable, chosen: list[Candidate]) -> Levels:
    """The chosen series, over the time that they all cover."""
    cells, context = table.cells, table.context
    columns = sorted({candidate.column for candidate in chosen}, key=lambda column: column.index)
    groups = list(dict.fromkeys(candidate.group for candidate in chosen))
    for candidate in chosen:
        for key in filter(None, (candidate.column.key, candidate.group.channel)):
            context.notes.roles[key] = candidate.role or ""
    if is_daily := isinstance(table.times, Stamps) and not table.times.has_dates:
        series = [_daily_profile(table, candidate) for candidate in chosen]
    else:
        layout = table.read(columns, groups)
        series = [_join_parts(_readings(layout, candidate, context), context) for candidate in chosen]
    edges = series[0].edges
    if any(not np.array_equal(each.edges, edges) for each in series):
        edges, series = _on_common_edges(series, cells.source, context)
    values, lines = np.array([each.values for each in series]), np.array([each.lines for each in series])
    return Levels(cells.source, context.kind.noun, edges, values, lines, cells.line_word, is_daily)


def _on_common_edges(series: list[_Steps], source: str, context: Context) -> tuple[Ints, list[_Steps]]:
    first, end = max(each.edges[0] for each in series), min(each.edges[-1] for each in series)
    if first >= end:
        raise InputError(f"{source}: its {context.kind.noun}s have no time in common.")
    edges = reduce(np.union1d, (each.edges for each in series))
    if first > edges[0] or end < edges[-1]:
        context.notes.say(f"Only the time that has all of the {context.kind.noun}s counts.")
    edges = edges[(edges >= first) & (edges <= end)]
    indices = [np.searchsorted(each.edges, edges[:-1], "right") - 1 for each in series]
    return edges, [_Steps(edges, each.values[at], each.lines[at]) for each, at in zip(series, indices, strict=True)]


def _readings(layout: Layout, candidate: Candidate, context: Context) -> list[Readings]:
    series = Series("", candidate.text, layout.values(candidate.group, candidate.column))
    if context.settings.cumulative:
        log, phase = layout.totals(candidate.group, series)
        return [amounts_from_totals(log, phase, may_fall=False, most_per_second=np.inf, context=context)]
    return layout.readings(candidate.group, series, is_mean=True)


def _join_parts(parts: list[Readings], context: Context) -> _Steps:
    """One series from its parts. Blanks at either end are dropped, and a gap is refused."""
    noun, source = context.kind.noun, parts[0].source
    starts, values, lines = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("starts", "values", "lines")
    )
    lengths = np.concatenate([np.full(len(part.starts), part.step) for part in parts])
    is_blank = np.isnan(values)
    if is_blank.all():
        raise InputError(f"{source} {lines[0]}: has no {noun}, and nor has any other row.")
    order = np.flatnonzero(~is_blank)[np.argsort(starts[~is_blank], kind="stable")]
    repeats = np.diff(starts[order]) == 0
    if len(differing := np.flatnonzero(repeats & (np.diff(values[order]) != 0))):
        before, row = order[differing[0] : differing[0] + 2]
        raise InputError(
            f"{source} {lines[row]}: has the time of {source.split()[-1]} {lines[before]}, with another {noun}. "
            f"Keep one{context.see('where')}."
        )
    context.notes.count(f"Repeated equal {noun}s, counted once", "", int(repeats.sum()))
    order = order[np.append(True, ~repeats)]
    distances = np.diff(starts[order])
    is_odd = distances != lengths[order[:-1]]
    if is_odd.any():  # a clock change lengthens or shortens an interval of several hours
        wall_distances = np.diff(context.run_clock.wall(starts[order]))
        is_odd &= (lengths[order[:-1]] <= 3600) | (wall_distances != lengths[order[:-1]])
    if is_odd.any():
        before, row = order[is_odd.argmax() : is_odd.argmax() + 2]
        if len(blank := np.flatnonzero(is_blank & (starts > starts[before]) & (starts < starts[row]))):
            raise InputError(f"{source} {lines[blank[0]]}: has no {noun}. Fill it in.")
        raise InputError(
            f"{source} {lines[row]}: comes {(starts[row] - starts[before]) // 60} minutes after the {noun} before it, "
            f"where the others are {lengths[before] // 60} apart. Fill the gap, or check the file's clock"
            f"{context.see('timezone')}."
        )
    outside = is_blank & ((starts < starts[order[0]]) | (starts >= starts[order[-1]] + lengths[order[-1]]))
    context.notes.count(f"Rows without a {noun} before the first or after the last, dropped", "", int(outside.sum()))
    return _Steps(np.append(starts[order], starts[order[-1]] + lengths[order[-1]]), values[order], lines[order])


def _daily_profile(table: SeriesTable, candidate: Candidate) -> _Steps:
    """One series from a table with only times of day. Each value holds until the next time, or since the last."""
    cells, context, stamps = table.cells, table.context, table.times
    assert isinstance(stamps, Stamps)
    noun, rows = context.kind.noun, candidate.group.rows
    if stamps.offset is not None or stamps.clock.name != context.run_clock.name:
        raise InputError(f"{cells.source}: times of day follow the run's clock. For another clock, give dates too.")
    if len(odd := rows[stamps.wall[rows] % 60 != 0]):
        raise InputError(f"{cells.place(odd[0])}: its time is not a whole minute.")
    values = numbers_of(cells, [candidate.column.index], [candidate.group], context)[:, 0]
    if len(blank := rows[np.isnan(values[rows])]):
        raise InputError(f"{cells.place(blank[0], candidate.column.index)}: has no {noun}. Fill it in.")
    closes_day = DAY in stamps.wall and 0 not in stamps.wall
    stamp = context.settings.stamp or names.stamp_in(stamps.name) or ("end" if closes_day else "start")
    holds = "since the time before" if stamp == "end" else "from its time until the next"
    context.notes.say(f"There are no dates, so each {noun} holds {holds} on every day{context.see('stamp')}.")

    rows = rows[np.argsort(stamps.wall[rows] % DAY, kind="stable")]
    times = stamps.wall[rows] % DAY
    lengths = np.diff(times, append=times[0] + DAY)
    if not lengths.all():
        before, row = rows[lengths.argmin() : lengths.argmin() + 2]
        cure = f" If the rows cover several days, set {context.section}.start." if context.section else ""
        raise InputError(
            f"{cells.place(row)}: has the time of {cells.line_word} {cells.lines[before]}. Keep one.{cure}"
        )
    if stamps.spans is not None and len(odd := rows[np.abs(stamps.spans[rows] - lengths) > 60]):
        raise InputError(f"{cells.place(odd[0])}: does not end where the next {noun} starts.")
    if stamp == "end":
        rows = np.roll(rows, -1)
    if times[0]:  # the last value runs on past midnight
        times, rows = np.append(0, times), np.append(rows[-1], rows)
    return _Steps(np.append(times, DAY), values[rows], cells.lines[rows])
