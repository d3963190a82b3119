"""What every stage of reading one file shares: the kind of series, the user's settings, the notes and the questions."""

from collections.abc import Callable
from dataclasses import dataclass

from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.readers.series.clock import ZoneClock
from feedermarket_core.readers.series.column_finder import ColumnFinder, fits_pattern
from feedermarket_core.readers.series.notes import Notes
from feedermarket_core.readers.series.questions import Questions
from feedermarket_core.readers.series.settings import ColumnSettings, SeriesSettings
from feedermarket_core.readers.table import TableOptions, name_key

_SPARE_INTERVALS = 5_000_000
_INTERVALS_PER_READING = 1440  # a day of minutes
OTHER = "other"  # the role of a quantity that the caller has no use for


@dataclass(frozen=True)
class Kind:
    """What the shared reader needs to know about one kind of series: meter data, prices or voltages."""

    section: str  # of its settings; empty if it has none
    noun: str  # what a row holds, such as "price"
    role_of: Callable[[str], str | None]  # what the name of a column or channel says that it holds, or OTHER
    is_level: bool  # a value holds throughout its interval, as a price or a voltage does. Energy adds up instead
    example: str = ""  # how to write a file of a kind that has no settings
    usual_stamp: str | None = None  # "start" or "end", used if neither the file nor the user says


class IntervalBudget:
    """Limits the number of intervals that a file's readings are spread over, so that a few cannot fill the memory."""

    def __init__(self) -> None:
        self._spare = _SPARE_INTERVALS

    def reserve(self, intervals: int, readings: int, place: str) -> None:
        self._spare += _INTERVALS_PER_READING * readings - intervals
        if self._spare < 0:
            raise InputError(
                f"{place}: {readings:,} readings are spread over {intervals:,} intervals, which takes the file past "
                f"the limit of {_SPARE_INTERVALS:,}, plus {_INTERVALS_PER_READING:,} a reading. Is a year mistyped?"
            )


class Context:
    """The settings, notes and questions of one file while it is read.

    With `first_release`, the file is read by the rules of the first release, without the later checks and without
    adding up the parts of a flow. That is only for resuming a run that the first release began.
    """

    def __init__(self, kind: Kind, settings: SeriesSettings, timezone: str, first_release: bool = False) -> None:
        self.kind = kind
        self.section = kind.section
        self.settings = settings
        self.run_clock = ZoneClock(timezone)
        self.first_release = first_release
        self.options = TableOptions(settings.sheet, settings.decimal, settings.day_first, kind.section)
        self.notes = Notes()
        self.questions = Questions(kind.section, settings, kind.example)
        self.stated = {  # the setting `columns`, with each entry in its long form
            key: value if isinstance(value, ColumnSettings) else ColumnSettings(role=value)
            for key, value in settings.columns.items()
        }
        self._loosely = {name_key(key): key for key in self.stated if "*" not in key}
        self._patterns = [key for key in self.stated if "*" in key]
        self._used: set[str] = set()
        # Two budgets. With one, the intervals made from uneven readings would count as readings, and raise the limit.
        self.evening_out, self.filling_gaps = IntervalBudget(), IntervalBudget()

    def stated_columns(self, finder: ColumnFinder) -> list[ColumnSettings | None]:
        """What `columns` says about each column of a table. A name or a position wins over a pattern."""
        stated: list[ColumnSettings | None] = [None] * len(finder.names)
        for key in sorted(self.stated, key=lambda key: ("*" in key, -len(key))):
            for column in finder.find(key):
                stated[column] = stated[column] or self.stated[key]
                self._used.add(key)
        return stated

    def stated_channel(self, name: str) -> ColumnSettings | None:
        """The entry of the setting `columns` for a channel.

        A pattern applies to channels only if it matches no column.
        """
        if name in self.stated:
            return self.stated[name]
        if not name:
            return None
        key = self._loosely.get(name_key(name))
        if key is None:
            key = next((key for key in self._patterns if key not in self._used and fits_pattern(key, name)), None)
        return None if key is None else self.stated[key]

    def check_stated(self, source: str, columns: list[str], channels: list[str]) -> None:
        """Refuse a key of `columns` that names none of the file's columns or channels."""
        finder = ColumnFinder([(channel,) for channel in channels], None)
        if unknown := [key for key in self.stated if key not in self._used and not finder.find(key)]:
            known = [*columns, *channels]
            raise InputError(
                *(
                    f"{self.section}.columns: {source} has no column or channel {key!r}.{did_you_mean(key, known)}"
                    for key in unknown
                )
            )

    def see(self, setting: str) -> str:
        """The suffix " (see section.setting)" for a note. Empty for a kind of file that has no settings."""
        return f" (see {self.section}.{setting})" if self.section else ""
