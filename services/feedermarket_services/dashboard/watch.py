"""The run that the dashboard shows."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeVar

from feedermarket_core.base.errors import FeedermarketError, RunError
from feedermarket_core.protocol.messages.operator import Control, Tick
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views.history import History
from feedermarket_services import logs
from feedermarket_services.clock import control_in_force
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus, Connection

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
Action = Literal["pause", "step", "play", "pace"]


class Watch:
    """Reads and steers a run. If `path` is a folder of runs, that is the one on the bus, or else the newest."""

    def __init__(self, path: Path, started_paused: bool = False) -> None:
        self._path, self._started_paused = path, started_paused
        self._live: tuple[Bus, Inbox] | None = None
        self._reading = asyncio.Lock()
        self.history: History | None = None
        self._open(None)

    async def read(self, look: Callable[[History | None], Result]) -> Result:
        """Call `look` with the history as it is on disk now. Calls run in a thread, one at a time."""

        def refreshed() -> Result:
            if history := self.history:
                history.refresh()
            return look(history)

        async with self._reading:
            return await asyncio.to_thread(refreshed)

    @property
    def control(self) -> Control | None:
        """The pause and the pace that are in force, or None unless the run is live."""
        if self._live and (setup := self._live[1].setup):
            return control_in_force(self._live[1], setup, self._started_paused)
        return None

    @property
    def rounds_opened(self) -> int:
        tick = self._live[1].newest(Tick) if self._live else None
        return max(tick.step + 1 if tick else 0, self.history.steps if self.history else 0)

    async def steer(self, action: Action, pace_s: float | None) -> None:
        """Returns once the control is in force. Raises TimeoutError if the run is not live."""
        if not (self._live and (old := self.control)):
            raise TimeoutError
        (bus, inbox), opened = self._live, self.rounds_opened
        stop = {"pause": opened, "step": max(opened, old.pause_before or 0) + 1, "play": None, "pace": old.pause_before}
        pace_s = old.pace_s if pace_s is None else pace_s
        new = Control(attempt=time.time_ns() // 1000, pause_before=stop[action], pace_s=pace_s)
        async with asyncio.timeout(5):
            await bus.publish(new)
            await inbox.until(lambda: inbox.control and inbox.control.attempt >= new.attempt)

    async def follow(self, connection: Connection) -> None:
        """Follow each run that comes onto the channel, until cancelled."""
        followed = None
        while True:
            run = await connection.wait_for_run()
            if run != followed:
                followed, bus = run, connection.bus(run)
                logs.name_run(bus.channel.run_id)
                logger.info("joined the run")
                await asyncio.to_thread(self._open, bus.channel.run_id)
                self._live = bus, (inbox := Inbox(bus, [Tick, Control]))
                try:
                    await first_of(inbox.until(lambda: inbox.end), inbox.fill(), self._until_replaced(connection, run))
                except RunError as error:  # the run's folder can still be shown
                    logger.warning("the run can no longer be steered: %s", error)
                self._live = None
            await asyncio.sleep(0.2)

    async def _until_replaced(self, connection: Connection, run: str) -> None:
        while await connection.current_run() in (None, run):
            await asyncio.sleep(1)

    def _open(self, run_id: str | None) -> None:
        manifests = [*self._path.glob("run.json"), *self._path.glob("*/run.json")]
        for manifest in sorted(manifests, key=lambda path: -path.stat().st_mtime_ns):
            with suppress(FeedermarketError):
                if run_id in (None, (folder := RunFolder(manifest.parent)).manifest["id"]):
                    self.history = History(folder)
                    return
        self.history = None
