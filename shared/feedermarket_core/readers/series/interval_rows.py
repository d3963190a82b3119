"""Tables with a row per interval: wide (a column per series) or long (columns that label the rows)."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series.clock import wall_text
from feedermarket_core.readers.series.clock_changes import WallTimeConverter
from feedermarket_core.readers.series.columns import Column
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.interval_ends import IntervalEnds
from feedermarket_core.readers.series.labels import Group
from feedermarket_core.readers.series.layout import Layout, Series, as_log, numbers_of
from feedermarket_core.readers.series.readings import Readings, check_step, is_valid_step
from feedermarket_core.readers.series.spacing import (
    PROOF_OF_SPACING,
    Spacing,
    find_spacing,
    interval_lengths,
    usual_distance,
)
from feedermarket_core.readers.series.stamps import Stamps
from feedermarket_core.readers.series.uneven import from_uneven_times, step_phase
from feedermarket_core.readers.series.zones import tell_clock, tell_difference
from feedermarket_core.readers.table import InputTable
from feedermarket_core.readers.table.table import check_widths

_ASSUMED_STEP = 1800


class IntervalRows(Layout):
    """The layout with a row per interval."""

    def __init__(
        self, cells: InputTable, stamps: Stamps, columns: list[Column], groups: list[Group], context: Context
    ) -> None:
        self._cells, self._stamps, self._context = cells, stamps, context
        self._stated_step = 60 * (context.settings.interval_minutes or 0)
        if self._stated_step and context.kind.is_level and stamps.spans is not None:
            self._stated_step = 0  # each value holds for as long as its row says
        indices = [column.index for column in columns]
        check_widths(cells, max(indices), 0, "cells")
        numbers = numbers_of(cells, indices, groups, context)
        self._numbers = dict(zip(indices, numbers.T, strict=True))
        self._spacings = self._find_spacings(groups, np.asarray(np.isnan(numbers).all(axis=1)))
        self._ends = IntervalEnds(cells, stamps, list(self._spacings.values()), context)
        self._orders: dict[Group, Ints | slice] = {}
        self._converter = WallTimeConverter(stamps.clock, context) if stamps.offset is None else None
        self._tell_clock()

    def values(self, group: Group, column: Column) -> Floats:
        return self._numbers[column.index][self._spacings[group].rows]

    def in_time_order(self, group: Group, values: Floats) -> Floats:
        if group not in self._orders:
            moves = np.sign(np.diff(times := self._spacings[group].times))
            is_sorted = abs(moves.sum()) >= 0.9 * len(moves)  # and so right in a repeated hour too
            self._orders[group] = slice(None, None, -1 if moves.sum() < 0 else 1) if is_sorted else np.argsort(times)
        return values[self._orders[group]]

    def readings(self, group: Group, series: Series, is_mean: bool) -> list[Readings]:
        spacing = self._spacings[group]
        if self._needs_resampling(spacing):
            # A power or a price in an uneven log holds from its time, unless anything says otherwise.
            at_end = (self._ends.stated if is_mean and spacing.odd_row is not None else self._ends.stamp) == "end"
            return [from_uneven_times(self._as_log(spacing, series, spacing.times), is_mean, at_end, self._context)]
        at_end = self._ends.stamp == "end"
        times = self._ends.times(spacing)
        lines = self._cells.lines[spacing.rows]
        parts = []
        for step, rows in self._by_length(spacing, times, series, at_end):
            check_step(step, f"{self._cells.place_prefix} {lines[rows][0]}", self._context.kind.is_level)
            starts = times[rows] - (step if at_end else 0)
            part = Readings(
                series.meter, series.name, step, starts, series.values[rows], lines[rows], self._cells.place_prefix
            )
            parts.append(self._converter.from_stamps(part, at_end) if self._converter else part)
        return parts

    def totals(self, group: Group, series: Series) -> tuple[Readings, int]:
        spacing = self._spacings[group]
        times = self._ends.times_of_totals(spacing)
        log = self._as_log(spacing, series, times)
        return log, step_phase(log, self._context) if self._needs_resampling(spacing) else int(log.starts[0]) % log.step

    def _needs_resampling(self, spacing: Spacing) -> bool:
        """Whether the rows must be resampled: they are uneven, too close together, or of an invalid length."""
        is_valid = is_valid_step(spacing.step, self._context.kind.is_level)
        return spacing.odd_row is not None or spacing.step < self._stated_step or not is_valid

    def _as_log(self, spacing: Spacing, series: Series, times: Ints) -> Readings:
        step = (self._stated_step or _ASSUMED_STEP) if self._needs_resampling(spacing) else spacing.step
        if not self._context.kind.is_level:
            step = math.gcd(step, 3600)
        lines = self._cells.lines[spacing.rows]
        like = Readings(series.meter, series.name, step, times, series.values, lines, self._cells.place_prefix)
        return as_log(like, self._converter.from_log(times) if self._converter else times, self._context)

    def _find_spacings(self, groups: list[Group], is_blank: Flags) -> dict[Group, Spacing]:
        cells, seconds = self._cells, self._stamps.seconds
        distances = {group: usual_distance(seconds[group.rows]) for group in groups}
        usual = Counter(filter(None, distances.values()))
        file_step = self._stated_step or max(usual, key=lambda step: (usual[step], -step), default=None)
        spacings = {}
        for group, step in distances.items():
            rows = group.rows
            # A series with few readings takes the file's usual length.
            if file_step and (step is None or (len(rows) < PROOF_OF_SPACING and step % file_step == 0)):
                step = file_step
            if step is None:
                doubt = f"{cells.place(rows[0])}: one time alone does not show how long an interval is."
                if not self._context.questions.is_open("start", "time_format"):
                    advice = f"Set {self._context.section}.interval_minutes."
                    self._context.questions.ask_for("interval_minutes", doubt, advice)
                step = _ASSUMED_STEP
            spacing = find_spacing(rows, seconds[rows], is_blank[rows], step)
            spacings[group] = self._checked_spacing(spacing)
            self._context.notes.count("Blank rows off the steps, dropped", group.meter, len(rows) - len(spacing.rows))
            if spacing.is_rounded:
                self._context.notes.say("Times that are a few seconds off the steps are rounded.")
        return spacings

    def _checked_spacing(self, spacing: Spacing) -> Spacing:
        """The spacing, with the user's `interval_minutes` applied. Asks about times that fit no interval."""
        stated, step = self._stated_step, spacing.step
        if spacing.odd_row is not None and self._has_spans(spacing):
            return replace(spacing, step=int(np.gcd.reduce(np.diff(spacing.times))), odd_row=None)
        may_hold = stated and self._context.kind.is_level and not spacing.is_gapless and len(spacing.times) > 1
        if may_hold and np.mean(np.abs(np.diff(spacing.times)) == stated) < 0.5:  # a row for each change
            return replace(spacing, odd_row=int(spacing.rows[0]))
        if spacing.odd_row is None and 0 < stated < step:
            if step == DAY:
                raise InputError(
                    f"{self._cells.source}: its rows are a day apart, and it has no {DAY // stated} columns that are "
                    f"named alike to hold intervals of {stated // 60} minutes{self._context.see('interval_minutes')}."
                )
            if self._context.kind.is_level and spacing.is_gapless:
                return spacing
            if step % stated:
                return replace(spacing, odd_row=int(spacing.rows[0]))
            return replace(spacing, step=stated, is_gapless=False)
        if not stated and self._needs_resampling(spacing):
            self._ask_for_interval(spacing)
        return spacing

    def _has_spans(self, spacing: Spacing) -> bool:
        """Whether each row of uneven times states its own end, on a whole minute."""
        spans, order = self._stamps.spans, np.argsort(spacing.times)
        if spans is None or (spacing.times % 60).any():
            return False
        return bool(np.mean(np.abs(np.diff(spacing.times[order]) - spans[spacing.rows][order][:-1]) <= 60) > 0.9)

    def _ask_for_interval(self, spacing: Spacing) -> None:
        step, odd_row, setting = spacing.step, spacing.odd_row, f"{self._context.section}.interval_minutes"
        advice = (
            f"Set {setting} to average the rows over intervals of that length. Each value then holds until the next "
            f'row, or since the row before with {self._context.section}.stamp = "end".'
        )
        if odd_row is None:
            doubt = f"{self._cells.place(spacing.rows[0])}: its rows are {step / 60:g} minutes apart."
            advice = f"If each value covers all of that time, set {setting} to it, and the value is spread evenly."
            if step == DAY and len(self._numbers) > 1:
                advice = f"If the columns are the intervals of a day, set {setting} to their length."
        elif step % 60 == 0 and np.mean(spacing.times % step == np.median(spacing.times % step)) > 0.9:
            time = wall_text(self._stamps.wall[odd_row])
            doubt = f"{self._cells.place(odd_row)}: {time} is off the {step // 60}-minute steps of the other rows."
            advice = f"Correct it if it is mistyped. {advice.replace('Set', 'If not, set', 1)}"
        else:
            apart = np.diff(np.unique(spacing.times))
            spread = f"{apart[0]} seconds apart" if len(apart) and np.ptp(apart) == 0 else "uneven"
            doubt = f"{self._cells.place(odd_row)}: the times are {spread}."
        self._context.questions.ask_for("interval_minutes", doubt, advice)

    def _by_length(self, spacing: Spacing, times: Ints, series: Series, at_end: bool) -> list[tuple[int, Ints | slice]]:
        """Split a series by the length of its intervals: each length, with its rows among those of `spacing`."""
        is_present = ~np.isnan(series.values)
        is_fixed = self._stated_step and not self._context.kind.is_level  # and longer spacings are gaps
        whole: list[tuple[int, Ints | slice]] = [(spacing.step, slice(None))]
        if is_fixed or not is_present.any() or (spacing.is_gapless and is_present.all()):
            return whole
        spans = None if self._stamps.spans is None else self._stamps.spans[spacing.rows][is_present]
        lengths = np.full(len(times), spacing.step)
        lengths[is_present] = interval_lengths(
            self._stamps.roughly_absolute(times[is_present]), spacing.step, at_end, spans
        )
        if (lengths == spacing.step).all():
            return whole
        if len(distinct := np.unique(lengths[is_present])) > 1 and not self._context.kind.is_level:
            what = f"Intervals that change in length{self._context.see('interval_minutes')}, read as they are"
            self._context.notes.gather(what, f"{series.name!r} ({' and '.join(map(str, distinct // 60))} minutes)")
        return [(int(length), np.flatnonzero(lengths == length)) for length in np.unique(lengths)]

    def _tell_clock(self) -> None:
        stamps, context = self._stamps, self._context
        if stamps.offset is None:
            tell_clock(stamps.clock, stamps.wall, context)
        elif stamps.name:
            unused = f", so {context.section}.timezone is not used" if context.settings.timezone else ""
            context.notes.say(f"Times carry their own UTC offsets{unused}.")
            ends = np.array([stamps.seconds.argmin(), stamps.seconds.argmax()])
            tell_difference(stamps.seconds[ends], stamps.offset[ends], context)
