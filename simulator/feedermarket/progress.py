"""A long command's progress and the time that is left, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

_LINES = 8  # in a file or a pipe
_MOST_SILENCE_S = 60.0
_QUIET_S = 5.0


@contextmanager
def progress_in_rounds(total: int, shown: bool, waits: bool = False) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of rounds that are done.

    A terminal gets a bar, and a file or a pipe a few plain lines. With `waits`, short work leaves no output.
    """
    if not shown:
        yield lambda _: None
        return
    if not _can_show_a_bar():
        yield _PlainLines(total, _QUIET_S if waits else 0.0).update
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=Console(stderr=True), refresh_per_second=4, speed_estimate_period=600, transient=waits
    ) as bar:
        task = bar.add_task("Rounds" if waits else "Starting (the first run compiles the solver)", total=total)
        yield lambda done: bar.update(task, completed=done, description="Rounds")


def _can_show_a_bar() -> bool:
    """A terminal can, and so can a notebook that has widgets."""
    return sys.stderr.isatty() or ("ipykernel" in sys.modules and find_spec("ipywidgets") is not None)


class _PlainLines:
    def __init__(self, total: int, quiet_s: float) -> None:
        self._total, self._every = total, max(1, total // _LINES)
        self._said_at = time.monotonic()
        self._quiet_until, self._said = self._said_at + quiet_s, 0
        self._first: tuple[int, float] | None = None  # the pace is measured from here, after the start-up

    def update(self, done: int) -> None:
        now = time.monotonic()
        first_done, first_at = self._first = self._first or (done, now)
        is_due = done // self._every > self._said // self._every or now > self._said_at + _MOST_SILENCE_S
        if not is_due or now < self._quiet_until:
            return
        self._said, self._said_at = done, now
        line = f"round {done} of {self._total}"
        if first_done < done < self._total:
            line += f", about {_duration((now - first_at) * (self._total - done) / (done - first_done))} left"
        print(line, file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
