"""What every launcher does with a run's folder: claiming it, reporting progress, and watching the free disk space."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from feedermarket.launch.services_log import logging_to
from feedermarket_core.base.errors import RunError
from feedermarket_core.record.folder import RunFolder

POLL_S = 0.05
SERVICES_LOG = "services.log"
BROKER_STORE = ".broker"
CREDENTIALS = "participants"

_LEAST_FREE_BYTES = 100_000


@contextmanager
def claimed(folder: RunFolder) -> Iterator[IO[bytes]]:
    """Claim the run for this launcher, and give the services' log. On leaving, the summary says how the run ended."""
    with folder.running(), ExitStack() as stack:
        for name in (BROKER_STORE, CREDENTIALS):  # a new stream is seeded from the folder's log, so neither is kept
            shutil.rmtree(folder.path / name, ignore_errors=True)
            stack.callback(shutil.rmtree, folder.path / name, ignore_errors=True)
        try:
            log = (folder.path / SERVICES_LOG).open("ab", buffering=0)
        except OSError as error:
            raise unwritable(folder, error) from None
        yield stack.enter_context(logging_to(log, folder.path_shortener()))


def unwritable(folder: RunFolder, error: OSError) -> RunError:
    return RunError(f"{folder.path} cannot be written to: {error.strerror}.")


class Monitor:
    """Follows a run through its folder."""

    def __init__(self, folder: RunFolder, on_progress: Callable[[int], None]) -> None:
        self._folder, self._on_progress = folder, on_progress
        self.rounds = 0  # on disk

    def poll(self) -> bool:
        """Whether rounds were recorded since the last call. Raises RunError when the disk is full."""
        folder, before = self._folder, self.rounds
        self.rounds = folder.log.rounds(before)
        if self.rounds > before:
            self._on_progress(self.rounds)
        disk = shutil.disk_usage(folder.path)
        if disk.free < min(_LEAST_FREE_BYTES, disk.total) and not folder.is_complete():
            raise RunError(f"step {self.rounds}: no space is left on the disk of {folder.path}.")
        return self.rounds > before
