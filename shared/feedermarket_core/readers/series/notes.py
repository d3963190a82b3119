"""The notes that tell a user how a file was read."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from feedermarket_core.base.counting import listed


@dataclass
class Notes:
    """Collects the notes on how a file was read. A finding that applies to many meters is reported once."""

    sentences: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)  # by topic
    roles: dict[str, str] = field(default_factory=dict)  # of each column and channel, keyed as in the settings
    _lists: dict[str, set[str]] = field(default_factory=dict)
    _counts: dict[str, Counter[str]] = field(default_factory=dict)

    def say(self, sentence: str) -> None:
        """Add a sentence, once."""
        if sentence and sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, topic: str, sentence: str) -> None:
        """Add a warning about a file that was accepted. Only the first warning on each topic is kept."""
        self.warnings.setdefault(topic, sentence)

    def gather(self, what: str, name: str) -> None:
        """Add a name to the note "`what`: names"."""
        self._lists.setdefault(what, set()).add(name)

    def count(self, what: str, meter: str, number: int) -> None:
        """Add to the note "`what`: total, of these meters". A series that is no meter's has the name ""."""
        if number:
            self._counts.setdefault(what, Counter())[meter] += int(number)

    def all(self) -> tuple[str, ...]:
        """Every note, without the warnings."""
        counted = [
            f"{what}: {count.total():,}" + (f", of {name_meters(count)}." if any(count) else ".")
            for what, count in self._counts.items()
        ]
        gathered = [f"{what}: {listed(sorted(names, key=natural_order))}." for what, names in self._lists.items()]
        return (*self.sentences, *sorted(gathered), *sorted(counted))


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts meter 2 before meter 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())], name


def name_meters(ids: Iterable[str]) -> str:
    """A phrase such as "meters 1, 2, 10"."""
    ordered = sorted(ids, key=natural_order)
    noun = "meters" if len(ordered) > 1 else "meter"
    return f"{noun} {listed(ordered)}"
