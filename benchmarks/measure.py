"""Timing a call, and timing a command with the memory of all its processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

import psutil

Result = TypeVar("Result")


@dataclass(frozen=True)
class Row:
    """A row of the printed table: what was measured, the result, and whether it meets any target."""

    work: str
    measured: str
    target: str = ""
    holds: bool | None = None


def timed(call: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The median of the seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


@contextmanager
def machine_speed_samples() -> Iterator[list[float]]:
    """Samples the processor time of one small fixed job twice a second, to show how the machine's speed drifts."""
    seconds: list[float] = []
    over = threading.Event()

    def sample() -> None:
        while not over.wait(0.5):
            started = time.thread_time()
            sorted(str(number * number) for number in range(20_000))
            seconds.append(time.thread_time() - started)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield seconds
    finally:
        over.set()
        thread.join()


def measure_command(
    *words: str, status: int = 0, every_s: float = 0.5, environment: dict[str, str] | None = None
) -> tuple[float, list[float]]:
    """Runs a feedermarket command. Returns its seconds, and samples of the resident GB of all its processes."""
    started = time.perf_counter()
    resident_gb = []
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, "-m", "feedermarket", *words]
        popen = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | (environment or {}))
        while popen.returncode is None:
            with suppress(psutil.Error):
                parent = psutil.Process(popen.pid)
                resident_gb.append(sum(process.memory_info().rss for process in [parent, *parent.children(True)]) / 1e9)
            with suppress(subprocess.TimeoutExpired):
                popen.wait(every_s)
        if popen.returncode != status:
            output.seek(0)
            raise RuntimeError(output.read())
    return time.perf_counter() - started, resident_gb
