"""Running variants: side by side on this machine's cores, one after the other, or on a Dask cluster."""

import os
import sys
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from feedermarket.launch.child import FAILED
from feedermarket.launch.forking import fork_server
from feedermarket.launch.monitor import POLL_S
from feedermarket.launch.process import Process
from feedermarket.progress import progress_in_rounds
from feedermarket.studies.cluster import on_cluster
from feedermarket.studies.variant_job import VariantJob, VariantResult
from feedermarket.studies.variants import Variant
from feedermarket_core.base import limits
from feedermarket_core.base.cores import cores
from feedermarket_core.base.errors import RunError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.log import Log
from feedermarket_core.scenario.build import build_scenario

_FEW_ROUNDS = 24  # of all variants together. They are over before other processes would have started


def run_all(variants: Sequence[Variant], dask: str | None, progress: bool) -> dict[Path, str]:
    """Run the unfinished variants, and return each error by its run's folder. One failure does not stop the others."""

    def say(line: str) -> None:
        if progress:
            print(line, file=sys.stderr, flush=True)

    waiting = [variant for variant in variants if not _is_finished(variant)]
    if done := len(variants) - len(waiting):
        say(f"{done} of {len(variants)} variants are already finished")
    errors, rounds = {}, sum(variant.scenario.time.rounds for variant in waiting)
    with progress_in_rounds(rounds, progress and not dask, waits=True) as on_progress:
        here = _Here(say, on_progress)
        if dask:
            results = on_cluster(waiting, dask)
        elif min(cores(), len(waiting)) > 1 and rounds > _FEW_ROUNDS and all(map(_can_run_beside_others, waiting)):
            results = here.side_by_side(waiting)
        else:
            results = here.in_turn(waiting)
        with closing(results):
            for number, (variant, error) in enumerate(results, done + 1):
                say(f"{number} of {len(variants)} {'failed' if error else 'finished'}: {variant.label}")
                if error:
                    errors[variant.path] = error
    return errors


def _is_finished(variant: Variant) -> bool:
    return (variant.path / "run.json").exists() and RunFolder(variant.path).is_complete()


def _can_run_beside_others(variant: Variant) -> bool:
    """On NATS a run has several processes itself, and a custom participant's code may exist only in this one."""
    return variant.scenario.bus.transport == "memory" and not variant.scenario.participants


def _size(job: VariantJob) -> int:
    """Aggregators times horizon, which the memory of its run grows with."""
    return len(job.built.setup.aggregators) * job.built.setup.horizon


class _Here:
    """Runs variants on this machine, and counts the rounds of all of them together."""

    def __init__(self, say: Callable[[str], None], on_progress: Callable[[int], None]) -> None:
        self._say, self._on_progress = say, on_progress
        self._rounds: dict[Path, int] = {}
        self._all_rounds = 0

    def in_turn(self, variants: Sequence[Variant]) -> Generator[VariantResult]:
        for variant in variants:
            self._say(f"running {variant.label}")
            job = VariantJob(build_scenario(variant.scenario), variant.path)
            yield variant, job.error(partial(self._count, variant.path))

    def side_by_side(self, variants: Sequence[Variant]) -> Generator[VariantResult]:
        """A process for each core, as long as together they are no larger than the largest run that is allowed."""
        running: dict[Process, tuple[Variant, int]] = {}  # with the size of each
        with fork_server() as server, Path(os.devnull).open("wb") as log, ExitStack() as stack:
            stack.callback(lambda: [process.stop() for process in running])
            for variant in variants:
                job = VariantJob(build_scenario(variant.scenario), variant.path)
                while running and not _has_room([size for _, size in running.values()], _size(job)):
                    yield self._wait_for_one(running)
                self._say(f"running {variant.label}")
                try:
                    job.folder()  # here, so that a folder that cannot be created is refused as bad input
                except RunError as error:
                    yield variant, str(error)
                    continue
                running[Process("variant", job, log, server)] = variant, _size(job)
            while running:
                yield self._wait_for_one(running)

    def _wait_for_one(self, running: dict[Process, tuple[Variant, int]]) -> VariantResult:
        """The result of the first to end, which is taken out of `running`."""
        while True:
            time.sleep(POLL_S)
            for process, (variant, _) in running.items():
                status = process.status()
                self._count(variant.path, Log(variant.path / "log").rounds(self._rounds.get(variant.path, 0)))
                if status is not None:
                    exit_reason = process.stop()
                    del running[process]
                    if _is_finished(variant):
                        return variant, None
                    return variant, exit_reason if status == FAILED else f"its process died: {exit_reason}."

    def _count(self, path: Path, rounds: int) -> None:
        if more := rounds - self._rounds.get(path, 0):
            self._rounds[path] = rounds
            self._all_rounds += more
            self._on_progress(self._all_rounds)


def _has_room(running_sizes: list[int], size: int) -> bool:
    return len(running_sizes) < cores() and sum(running_sizes) + size <= limits.WINDOW_VALUES
