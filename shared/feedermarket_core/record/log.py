"""The message log: one gzipped file of JSON lines for the setup, and one for each round.

A line is {"at": SECONDS, "message": {...}}. The last is a seal: the SHA-256 of the seal before it and of the lines.
It also names the run, except in a log that the first release began.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from gzip import BadGzipFile
from pathlib import Path

from isal import igzip, isal_zlib  # the gzip format, several times faster than the standard library

from feedermarket_core.base.errors import RunError
from feedermarket_core.base.files import whole_file
from feedermarket_core.protocol.codec import KINDS, UnreadableError, decode
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.damage import REPLAY, RESTORE, DamageError

SETUP = -1  # the step under which the setup is logged, before the first round

_BATCH_BYTES = 2_000_000
_LINE_START = re.compile(rb'\{"at":(\d+\.\d+),"message":')
_RUN_ID = re.compile(rb',"run":"(\w+)"')
_ROUND_FILE = re.compile(r"(\d{6,})\.jsonl\.gz")
_KIND_ORDER = {kind: at for at, kind in enumerate(KINDS)}


@dataclass(frozen=True)
class Entry:
    """One message of the log, both as it was sent and decoded."""

    at: float  # when the broker stored it, in seconds since 1970
    payload: bytes
    message: Message

    def line(self) -> bytes:
        return b'{"at":%.6f,"message":%s}\n' % (self.at, self.payload.replace(b"\n", b" "))


class Log:
    """The message log in one folder. Each file's seal covers the one before, so any change to a file shows."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._last_seal = (SETUP - 1, b"")

    def path(self, step: int) -> Path:
        return self.folder / ("setup.jsonl.gz" if step == SETUP else f"{step:06}.jsonl.gz")

    def rounds(self, known: int = 0) -> int:
        """The number of rounds on disk before the first gap. The first `known` rounds are assumed to be there."""
        while self.path(known).exists():
            known += 1
        return known

    def steps(self) -> list[int]:
        """The rounds that have a file, in order. Those after a gap are among them."""
        try:
            names = os.listdir(self.folder)  # noqa: PTH208 - a year has 17,520 files, and paths are slow to make
        except OSError as error:
            raise RunError(f"{self.folder} cannot be read: {error.strerror}.") from None
        return sorted(int(found[1]) for found in map(_ROUND_FILE.fullmatch, names) if found)

    @cached_property
    def run_id(self) -> str | None:
        """The run's id, from the setup's seal. None in a log that the first release began."""
        return _run_named_in(self._lines(SETUP)[-1])

    def begin(self, run_id: str, setup: Entry) -> None:
        """Writes the first file of a new run's log."""
        self.run_id = run_id
        self.write(SETUP, [setup])

    def write(self, step: int, entries: Iterable[Entry]) -> None:
        """Writes and seals one round's file.

        Lines are sorted, so that those of two runs stand in the same order. The order of arrival is kept only in `at`.
        """
        digest = hashlib.sha256(self._seal(step - 1))
        ordered = sorted(
            entries, key=lambda entry: (entry.message.attempt, _KIND_ORDER[entry.message.kind], entry.message.sender)
        )
        run = b',"run":"%s"' % self.run_id.encode() if self.run_id else b""
        compressor = isal_zlib.compressobj(1, wbits=31)  # as gzip
        with whole_file(self.path(step)) as file:
            for lines in _in_batches(entry.line() for entry in ordered):
                digest.update(lines)
                file.write(compressor.compress(lines))
            seal = b'{"seal":"%s"%s}\n' % (digest.hexdigest().encode(), run)
            file.write(compressor.compress(seal) + compressor.flush())
        self._last_seal = (step, seal)

    def check(self, step: int) -> list[bytes]:
        """The lines of one round's messages. Raises DamageError if its file is missing, or is not as it was written."""
        *lines, seal = self._lines(step)
        digest = hashlib.sha256(self._seal(step - 1))
        for line in lines:
            digest.update(line)
        if digest.hexdigest().encode() not in seal:
            or_else = "" if step == SETUP else f", or it does not follow from {self.path(step - 1).name}"
            raise self._damage(step, f": a message was changed, added or removed{or_else}: the seal does not match.")
        self._last_seal = (step, seal)
        return lines

    def read(self, step: int, context: RunContext | None) -> Iterator[Entry]:
        """One round's entries, from a file that has passed `check`."""
        for number, line in enumerate(self.check(step), 1):
            try:
                if not (start := _LINE_START.match(line)):
                    raise UnreadableError("malformed", "it is not an entry of the log")
                payload = line[start.end() : -2]
                yield Entry(float(start[1]), payload, decode(payload, context))
            except UnreadableError as error:
                raise RunError(f"{self.path(step)} line {number}: {error}.") from None

    def setup(self) -> Setup:
        messages = [entry.message for entry in self.read(SETUP, None)]
        if len(messages) != 1 or not isinstance(messages[0], Setup):
            raise self._damage(SETUP, ": does not hold the run's setup.")
        return messages[0]

    def _seal(self, step: int) -> bytes:
        if step < SETUP:
            return b""
        return self._last_seal[1] if self._last_seal[0] == step else self._lines(step)[-1]

    def _lines(self, step: int) -> list[bytes]:
        try:
            *lines, rest = igzip.decompress(self.path(step).read_bytes()).split(b"\n")
        except FileNotFoundError:
            raise self._damage(step, " is missing.") from None
        except (BadGzipFile, EOFError, isal_zlib.error) as error:  # type: ignore[misc]
            raise self._damage(step, f" is damaged: {error}.") from None
        except OSError as error:  # the file may be intact, so this is no reason for a repair
            raise RunError(f"{self.path(step)} cannot be read: {error.strerror}.") from None
        if rest or not lines:
            raise self._damage(step, " is damaged: it does not end with a seal.")
        if step != SETUP and _run_named_in(lines[-1]) != self.run_id:
            raise self._damage(step, f" is of another run than {self.path(SETUP).name}.")
        return [line + b"\n" for line in lines]

    def _damage(self, step: int, problem: str) -> DamageError:
        return DamageError(f"{self.path(step)}{problem}", RESTORE if step == SETUP else REPLAY)


def _run_named_in(seal: bytes) -> str | None:
    found = _RUN_ID.search(seal)
    return found[1].decode() if found else None


def _in_batches(lines: Iterable[bytes]) -> Iterator[bytes]:
    """The lines joined into pieces of a few megabytes. A round of a million homes has hundreds."""
    waiting, size = [], 0
    for line in lines:
        waiting.append(line)
        size += len(line)
        if size > _BATCH_BYTES:
            yield b"".join(waiting)
            waiting, size = [], 0
    yield b"".join(waiting)
