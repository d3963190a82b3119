"""The file in a run's folder that the services and the broker log to."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

_PATIENCE_S = 5.0  # for the last lines, which a process that outlives the run could hold up for ever


@contextmanager
def logging_to(file: IO[bytes], shorten: Callable[[str], str]) -> Iterator[IO[bytes]]:
    """A pipe whose lines reach `file` through `shorten`, and which closes `file` when it ends.

    The broker and tracebacks name absolute paths. They are shortened as each line is written, so that the log of a
    killed run has none either.
    """
    reading, writing = os.pipe()
    copier = threading.Thread(target=_copy, args=(reading, file, shorten), name="feedermarket-log", daemon=True)
    copier.start()
    try:
        with os.fdopen(writing, "wb", buffering=0) as pipe:
            yield pipe
    finally:
        copier.join(_PATIENCE_S)


def _copy(reading: int, file: IO[bytes], shorten: Callable[[str], str]) -> None:
    with file, os.fdopen(reading, "rb") as lines:
        for line in lines:
            with suppress(OSError):  # on a full disk the pipe still has to be emptied
                file.write(shorten(line.decode(errors="surrogateescape")).encode(errors="surrogateescape"))
