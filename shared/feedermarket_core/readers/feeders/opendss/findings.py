"""The notes and warnings that arise while one OpenDSS file is read."""

from pathlib import Path

from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError


class Findings:
    """Collects notes and warnings. Elements with the same finding are listed in one sentence."""

    def __init__(self, files: list[Path]) -> None:
        self.files = files  # the one that the user named comes first
        self._notes: dict[str, list[str]] = {}
        self._warnings: dict[str, list[str]] = {}

    def note(self, what: str, *names: str) -> None:
        """Add to the note "`what`: `names`.", which is left out while it has no names."""
        if names:
            self._notes.setdefault(what, []).extend(names)

    def warn(self, what: str, *names: str) -> None:
        """As `note`, for a finding that may make results misleading."""
        if names:
            self._warnings.setdefault(what, []).extend(names)

    def note_that(self, sentence: str) -> None:
        self._notes[sentence] = []

    def warn_that(self, sentence: str) -> None:
        self._warnings[sentence] = []

    def refusal(self, *problems: str) -> InputError:
        """The error to raise for these problems, each prefixed with the file's name."""
        return InputError(*(f"{self.files[0]}: {problem}" for problem in problems))

    def notes(self) -> list[str]:
        return _sentences(self._notes)

    def warnings(self) -> list[str]:
        return _sentences(self._warnings)


def _sentences(found: dict[str, list[str]]) -> list[str]:
    return [f"{what}: {listed(names)}." if names else what for what, names in found.items()]
