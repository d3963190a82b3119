"""Collect the ambiguities in a file, and raise them together with the settings that would resolve them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, NamedTuple

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series.settings import UNANSWERED, ColumnSettings, SeriesSettings

_MOST_QUESTIONS = 20
_MOST_COLUMNS = 100
# What may stand in place of the question mark.
_CHOICES = {
    "sheet": "the name of one",
    "header_row": "the line of the names, counted from 1, or 0 for none",
    "decimal": '"point" or "comma"',
    "day_first": "true or false",
    "time_format": 'such as "%d/%m/%Y %H:%M"',
    "timezone": 'such as "UTC", "UTC+10" or "Europe/Berlin"',
    "stamp": '"start", "end" or "within"',
    "midnight_ends_date": "true or false",
    "start": "such as 2024-01-01T00:00:00",
    "interval_minutes": "such as 30",
    "cumulative": "true or false",
    "sign": '"import" or "export", whichever is positive',
}


class Entry(NamedTuple):
    """One line of the settings that an error suggests. Its value is "?" unless only one answer is possible."""

    value: Any = UNANSWERED
    comment: str = ""
    is_optional: bool = False  # needed only with some answers to another question


@dataclass
class Questions:
    """The open questions about one file. As a context manager, it raises them at the end as one InputError.

    The reading goes on after a question with an assumed answer. A fault that it then meets may come from the
    assumption, so the questions are raised in its place.
    """

    section: str  # of the settings; empty for a file that has none
    settings: SeriesSettings
    example: str = ""  # how to write a file that has no settings
    _texts: dict[str, str] = field(default_factory=dict)  # by topic
    _entries: dict[str, dict[str, Entry]] = field(default_factory=dict)  # by table of the settings

    def __bool__(self) -> bool:
        return bool(self._texts)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self and (error is None or isinstance(error, InputError)):
            texts = list(self._texts.values())[:_MOST_QUESTIONS]
            raise InputError(*texts, self._suggested_toml() if self.section else self.example) from None

    def ask(self, topic: str, doubt: str, advice: str = "") -> None:
        """Add a question. Only the first on each topic is kept. `advice` names the settings that answer it."""
        self._texts.setdefault(topic, f"{doubt} {advice}".strip() if self.section else doubt)

    def ask_for(self, setting: str, doubt: str, advice: str = "", entry: Entry | None = None) -> None:
        """Add a question that one setting answers."""
        self.ask(setting, doubt, advice)
        self.offer(setting, entry)

    def offer(self, setting: str, entry: Entry | None = None) -> None:
        """Add a setting to those that the error suggests."""
        entry = entry or Entry()
        entries = self._entries.setdefault("", {})
        earlier = entries.get(setting)
        if earlier is None or (not entry.is_optional and (earlier.is_optional or entry.value == UNANSWERED)):
            is_open = entry.value == UNANSWERED and not entry.comment
            entries[setting] = entry._replace(comment=_CHOICES[setting]) if is_open else entry

    def offer_in(self, table: str, key: str, entry: Entry) -> None:
        """Add an entry of `columns` or `where` to the settings that the error suggests."""
        entries = self._entries.setdefault(table, {})
        if key not in entries or (entries[key].is_optional and not entry.is_optional):
            entries[key] = entry

    def is_open(self, *settings: str) -> bool:
        """Whether a question asks for any of these settings, in which case the reader is using an assumed value."""
        plain = {key for key, entry in self._entries.get("", {}).items() if not entry.is_optional}
        tables = {table for table, entries in self._entries.items() if not all(e.is_optional for e in entries.values())}
        return bool((plain | tables) & set(settings))

    def _suggested_toml(self) -> str:
        """The settings as TOML. Its lines are indented, so that they are shown without a prefix."""
        plain = sorted(self._entries.get("", {}).items(), key=lambda item: item[1].is_optional)
        lines = [f"[{self.section}]", *(_line(key, entry) for key, entry in plain)]
        for table in ("columns", "where"):
            if offered := self._entries.get(table):
                entries = {key: Entry(value) for key, value in getattr(self.settings, table).items()}
                entries |= {key: entry for key, entry in offered.items() if not (entry.is_optional and key in entries)}
                lines.append(f"[{self.section}.{table}]")
                lines += [_line(_toml(key), entry) for key, entry in list(entries.items())[:_MOST_COLUMNS]]
                if (hidden := len(entries) - _MOST_COLUMNS) > 0:
                    lines.append(f"# and {hidden:,} more. A * in a name stands for any text.")
        lead = f'Put these settings in the scenario, or give them with --set, with each "{UNANSWERED}" answered:'
        return "\n    ".join([lead, *lines])


def _line(key: str, entry: Entry) -> str:
    comment = f"  # {' '.join(entry.comment.split())}" if entry.comment else ""
    return f"{'# ' if entry.is_optional else ''}{key} = {_toml(entry.value)}{comment}"


def _toml(value: Any) -> str:
    if isinstance(value, ColumnSettings):
        value = value.model_dump(exclude_none=True)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in text)


def quoted_choices(choices: tuple[str, ...]) -> str:
    """The values that a setting may have, as `"a", "b" or "c"`."""
    *most, last = (f'"{choice}"' for choice in choices)
    return f"{', '.join(most)} or {last}" if most else last
