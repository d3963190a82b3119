"""The child process in which inputs are read, under caps on its memory and on each input's CPU time."""

import faulthandler
import logging
import multiprocessing
import os
import re
import resource
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from tests.fuzz.mutations import unpacked_size
from tests.fuzz.verdict import Verdict, examine

MEMORY_BYTES = 1_000_000_000  # all the data of the process, with that of its libraries
CPU_SECONDS = 5.0  # for any input
_BYTES_PER_FURTHER_SECOND = 20_000  # work may grow with the input, but no faster
_WALL_SECONDS = 300  # for a parser that waits, and so uses no CPU time
# Pools of threads and of memory reserve far more than they use, and the cap counts what is reserved.
ENVIRONMENT = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class CappedProcess:
    """A context manager for the child process, which is started again after an input has ended it."""

    def __init__(self, cpu_seconds=CPU_SECONDS):
        self._cpu_seconds = cpu_seconds
        self._process = None
        self._warm = set()  # the targets that this child has read the samples of

    def __enter__(self):
        self._folder = TemporaryDirectory(prefix="fuzz-")
        self._errors = Path(self._folder.name) / "stderr.txt"
        return self

    def __exit__(self, *_):
        self._stop()
        self._folder.cleanup()

    def examine(self, target, files):
        """The verdict on one input. The samples go first, with no cap on time, as they import and compile code."""
        if self._process is None:
            self._start()
        if target not in self._warm:
            for sample in target.samples():
                verdict = self._ask(target, sample, 0)
                assert verdict.outcome == "read", f"the sample {next(iter(sample))} is not read: {verdict}"
            self._warm.add(target)
        return self._ask(target, files, self._cpu_seconds)

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, self._errors), daemon=True)
        with mock.patch.dict(os.environ, ENVIRONMENT):
            self._process.start()
        far_end.close()

    def _stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
        self._process = None
        self._warm.clear()

    def _ask(self, target, files, cpu_seconds):
        self._pipe.send((target, files, cpu_seconds))
        if not self._pipe.poll(_WALL_SECONDS):
            self._stop()
            return Verdict("no answer")
        try:
            return self._pipe.recv()
        except EOFError:
            self._process.join()
        status = self._process.exitcode
        self._stop()
        kind = "the cap on CPU time" if status == -signal.SIGPROF else f"a crash with status {status}"
        errors = self._errors.read_text(errors="replace")
        if place := re.search(r'feedermarket_core\S*/(\w+\.py)", line \d+ in (\S+)', errors):
            kind += f" in {place[1]}, {place[2]}"
        return Verdict(kind, errors[:2000])


def cap_process():
    """Cap this process's memory, and have it show its stack if it crashes or passes the cap on time."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    logging.disable(logging.WARNING)  # these are notes for the user, as on an encoding
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)


def examine_within(cpu_seconds, target, files, parent=None):
    """As `examine`, but the process ends after this much CPU time, and more for a large input. Zero is no cap.

    The timer's signal has no handler in Python, so the kernel ends the process even inside C code.
    """
    if cpu_seconds:
        size = sum(map(unpacked_size, files.values()))
        signal.setitimer(signal.ITIMER_PROF, cpu_seconds + size / _BYTES_PER_FURTHER_SECOND)
    verdict = examine(target, files, parent)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return verdict


@contextmanager
def within_the_cap_on_time():
    """For the test of a slow find, in the tests' own process. It fails afterwards, if the work took too long."""
    start = time.thread_time()
    yield
    assert time.thread_time() - start < CPU_SECONDS


def _serve(pipe, errors):
    os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    cap_process()
    while True:
        target, files, cpu_seconds = pipe.recv()
        os.ftruncate(2, 0)
        pipe.send(examine_within(cpu_seconds, target, files, errors.parent))
