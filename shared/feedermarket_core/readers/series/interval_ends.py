"""Decide whether each row's time marks the start or the end of its interval, and which day a time of 0:00 ends."""

from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.clock import wall_text
from feedermarket_core.readers.series.context import Context
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.spacing import Spacing, interval_lengths
from feedermarket_core.readers.series.stamps import Stamps
from feedermarket_core.readers.table import InputTable


class IntervalEnds:
    """Decides where in its interval each time lies.

    It decides only when first needed, since running totals are read at their times and raise no such question.
    """

    def __init__(self, cells: InputTable, stamps: Stamps, spacings: list[Spacing], context: Context) -> None:
        self._cells, self._stamps, self._spacings, self._context = cells, stamps, spacings, context

    @cached_property
    def stated(self) -> str | None:
        """The stamp, "start", "end" or "within", if the layout, the user or the column's name gives it."""
        stamps, section, chosen = self._stamps, self._context.section, self._context.settings.stamp
        named = names.stamp_in(stamps.name)
        if named and chosen not in (None, named) and not stamps.is_stated and not stamps.stamp:
            doubt = f"{self._cells.source}: {stamps.name!r} marks each interval's {named}."
            advice = f'Remove {section}.stamp. If the name is wrong, set it to "time" in {section}.columns.'
            self._context.questions.ask("stamp", doubt, advice)
            entry = Entry("time", "if its name is wrong", is_optional=True)
            self._context.questions.offer_in("columns", stamps.key, entry)
        return stamps.stamp or chosen or named

    @cached_property
    def stamp(self) -> str:
        """Whether the times mark the "start" or the "end" of their intervals, or lie "within" them."""
        context, reason = self._context, ""
        stamp = self.stated or context.kind.usual_stamp
        if not stamp and self._has_closing_midnights:
            stamp, reason = "end", ", since 0:00 follows the last time of its date"
        elif not stamp and (stamp := self._by_whole_days()):
            reason = f", since only then does the file hold whole days{context.see('stamp')}"
        elif not stamp:
            self._ask_for_stamp()
        if not self._stamps.stamp:
            marks = "lie within it" if stamp == "within" else f"mark its {stamp}"
            context.notes.say(f"A table with a row per interval; times {marks}{reason}.")
        return stamp or "start"

    def times(self, spacing: Spacing) -> Ints:
        """The times of a series, each at the start or at the end of its interval."""
        times, step = spacing.times, spacing.step
        if self.stamp == "within":
            return times - self._wall(spacing) % step
        if self.stamp != "end":
            return times
        if step % 300 == 0 and self._wall(spacing)[0] % step == step - 60:  # 0:59 for 1:00
            return times + 60
        return self._with_closing_midnights(spacing) if self._midnight_closes else times

    def times_of_totals(self, spacing: Spacing) -> Ints:
        """The times at which running totals are read. A row that has a start and an end is read at its end."""
        if (spans := self._stamps.spans) is not None and self._context.settings.stamp != "start":
            steps = np.round(spans[spacing.rows] / spacing.step).astype(np.int64)
            return spacing.times + spacing.step * np.where(steps == np.median(steps), steps, 1)
        closes = self._context.settings.midnight_ends_date or self._has_closing_midnights
        return self._with_closing_midnights(spacing) if closes else spacing.times

    def _wall(self, spacing: Spacing) -> Ints:
        offset = self._stamps.offset
        return spacing.times if offset is None else spacing.times + offset[spacing.rows]

    def _with_closing_midnights(self, spacing: Spacing) -> Ints:
        return spacing.times + DAY * (self._wall(spacing) % DAY == 0)

    @cached_property
    def _has_closing_midnights(self) -> bool:
        """Whether a 0:00 stands next to the last time of its own date, so that it must mean 24:00."""
        for spacing in self._spacings:
            if spacing.is_gapless:
                continue
            wall = self._wall(spacing)
            moves = np.diff(wall)
            after_evening = np.append(False, moves == spacing.step - DAY)
            before_evening = np.append(moves == DAY - spacing.step, False)
            if ((wall % DAY == 0) & (before_evening if np.sum(np.sign(moves)) < 0 else after_evening)).any():
                return True
        return False

    @cached_property
    def _midnight_closes(self) -> bool:
        """Whether an interval that ends at 0:00 is the last of the date beside it."""
        context, wall = self._context, self._stamps.wall
        if (closes := context.settings.midnight_ends_date) is None:
            closes = self._has_closing_midnights
            opens_at_midnight = wall.min() % DAY == 0
            if closes or (opens_at_midnight and self._stamps.date_apart):
                self._check_sorted()
            if opens_at_midnight and not closes:
                context.notes.say(
                    "An interval that ends at 0:00 is read as the last of the day before"
                    f"{context.see('midnight_ends_date')}."
                )
        if closes:
            context.notes.say("An interval that ends at 0:00 is read as the last of the date beside it.")
        return closes

    def _check_sorted(self) -> None:
        moves = np.sign(np.concatenate([np.diff(spacing.times) for spacing in self._spacings]))
        if abs(moves.sum()) < 0.8 * np.count_nonzero(moves):
            doubt = (
                f"{self._cells.place(int(np.argmax(self._stamps.wall % DAY == 0)))}: in unsorted rows, an interval "
                "that ends at 0:00 may be the last of its date or of the date before."
            )
            advice = f"Set {self._context.section}.midnight_ends_date to true or false."
            self._context.questions.ask_for("midnight_ends_date", doubt, advice)

    def _by_whole_days(self) -> str | None:
        """The stamp, "start" or "end", with which the file holds whole days. None if both or neither do."""
        stamps = self._stamps
        earliest = min(self._spacings, key=lambda spacing: (spacing.times.min(), spacing.step))
        latest = max(self._spacings, key=lambda spacing: (spacing.times.max(), -spacing.step))
        first, last = int(earliest.times.argmin()), int(latest.times.argmax())
        ends = np.array([earliest.times[first], latest.times[last]])
        rows = np.array([earliest.rows[first], latest.rows[last]])
        lengths = np.array([self._length(earliest, first, at_end=True), self._length(latest, last, at_end=False)])

        def fitting(walls: list[Ints]) -> set[str]:
            starts = {"start" for wall in walls if not ((wall + lengths * [0, 1]) % DAY).any()}
            return starts | {"end" for wall in walls if not ((wall - lengths * [1, 0]) % DAY).any()}

        # The times may have been cut into days on another clock, and only then converted.
        run_clock = self._context.run_clock
        if stamps.offset is None:
            found = fitting([ends]) or fitting([run_clock.wall(stamps.clock.instants(ends)[0])])
        else:
            found = fitting([ends + stamps.offset[rows], run_clock.wall(ends)])
        found = found or fitting([wall[rows] for wall in stamps.find_other_walls()])
        return found.pop() if len(found) == 1 else None

    @staticmethod
    def _length(spacing: Spacing, at: int, at_end: bool) -> int:
        if spacing.is_gapless:
            return spacing.step
        return int(interval_lengths(spacing.times, spacing.step, at_end, None)[at])

    def _ask_for_stamp(self) -> None:
        spacing = self._spacings[0]
        time = self._stamps.wall[spacing.rows[0]]
        doubt = f"{self._cells.place(spacing.rows[0])}: nothing says whether {wall_text(time)} is the start or the end"
        advice = f'Set {self._context.section}.stamp to "start" or "end"'
        if spacing.odd_row is None and time % spacing.step:
            advice += f', or to "within" if the interval begins at {wall_text(time - time % spacing.step)[11:]}'
        self._context.questions.ask_for("stamp", f"{doubt} of its interval.", f"{advice}.")
