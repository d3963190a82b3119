"""Running every service in the calling process, on the memory transport.

The services share an event loop in a thread of their own, so the caller may already be inside one.
"""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from typing import IO

from feedermarket.launch.collector import collecting_seldom
from feedermarket.launch.computation import BlasLimit, ComputeThreads
from feedermarket.launch.jobs import jobs_of
from feedermarket.launch.monitor import POLL_S, SERVICES_LOG, Monitor, claimed
from feedermarket_core.base.errors import FeedermarketError, RunError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario
from feedermarket_services import logs
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.job import Job
from feedermarket_services.tasks import first_of, new_event_loop
from feedermarket_services.transport.memory import MemoryBroker
from feedermarket_services.transport.subjects import DEFAULT_CHANNEL

logger = logging.getLogger("feedermarket_services")  # what it logs belongs in the services' log


class _ProcessSettings:
    """What memory runs change in their process: the first to start applies it, and the last to end undoes it."""

    def __init__(self) -> None:
        self.blas_limit = BlasLimit()
        self._lock, self._undo, self._runs = threading.Lock(), ExitStack(), 0

    @contextmanager
    def applied(self) -> Iterator[None]:
        try:
            with self._lock:
                self._runs += 1
                if self._runs == 1:
                    self._undo.enter_context(collecting_seldom())
                    self._undo.enter_context(self.blas_limit)
                    self._undo.enter_context(logs.routing_to_files())
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if self._runs == 0:
                    self._undo.close()


_process_settings = _ProcessSettings()


def run_in_process(
    built: BuiltScenario,
    folder: RunFolder,
    on_progress: Callable[[int], None],
    dashboard: Listener | None = None,
    paused: bool = False,
) -> None:
    """Returns when the run is complete. However it ends, the services have stopped and the summary says how."""
    with claimed(folder) as log, _process_settings.applied():
        jobs = jobs_of(built, folder.path, 1, dashboard, paused)
        services = _ServiceThread(jobs, built.scenario.bus.channel or DEFAULT_CHANNEL, folder, log)
        monitor = Monitor(folder, on_progress)
        try:
            services.start()
            while not services.wait(POLL_S):
                monitor.poll()
        finally:
            services.stop()
        monitor.poll()
        services.outcome.result()


class _ServiceThread(threading.Thread):
    """Runs the services until the first of them has seen the run end, or has failed."""

    def __init__(self, jobs: list[Job], channel: str, folder: RunFolder, log: IO[bytes]) -> None:
        super().__init__(name="feedermarket-services", daemon=True)
        self._jobs, self._channel, self._folder, self._log = jobs, channel, folder, log
        self._until_stopped: Future[None] = Future()  # cancelling it stops the services
        self.outcome: Future[None] = Future()

    def wait(self, seconds: float) -> bool:
        """Whether the services have ended within this time."""
        return bool(wait([self.outcome], seconds).done)

    def stop(self) -> None:
        """Returns once no service writes to the run's folder any more."""
        self._until_stopped.cancel()
        if self.is_alive():
            self.join()

    def run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=new_event_loop) as runner:
                runner.run(self._serve_all())
        except BaseException as error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)

    async def _serve_all(self) -> None:
        threads = ComputeThreads(_process_settings.blas_limit)
        asyncio.get_running_loop().set_default_executor(threads)
        broker = MemoryBroker(self._channel, threads.is_computing)
        await first_of(*(self._serve(job, broker) for job in self._jobs), asyncio.wrap_future(self._until_stopped))

    async def _serve(self, job: Job, broker: MemoryBroker) -> None:
        """A service that crashes is not restarted: nothing outside it can have been the cause."""
        logs.log_to_file(job.name, self._log)
        try:
            async with broker.connect() as connection:
                await job.serve(connection)
        except FeedermarketError as error:
            logger.error("%s", error)
            raise RunError(str(error)) from None
        except Exception as error:
            logger.exception("crashed")
            raise RunError(
                f"step {self._folder.log.rounds()}: the {job.name} service crashed: {type(error).__name__}: {error}. "
                f"Its log is {self._folder.path / SERVICES_LOG}."
            ) from error
