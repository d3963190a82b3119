"""The clock: simulated time moves when a round has settled, unless the user has paused it or asked for a pace."""

import asyncio
from contextlib import suppress

from feedermarket_core.protocol.messages.operator import Control, Recorded, Settlement, Tick
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_services.service import Service
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus

_MOST_UNRECORDED = 2  # rounds. This bounds the stream, and what a restarted service has to read


def control_in_force(inbox: Inbox, setup: Setup, started_paused: bool) -> Control:
    """The dashboard's last control, or else the pause and the pace with which the run was started."""
    return inbox.control or Control(pause_before=0 if started_paused else None, pace_s=setup.pace_s)


class ClockService(Service):
    """Starts each round with a tick, once the last round is settled and the recorder is not far behind."""

    def __init__(self, bus: Bus, paused: bool) -> None:
        super().__init__(bus, Inbox(bus, [Settlement, Recorded, Control]))
        self._paused, self._ticked_at = paused, -float("inf")

    async def serve(self) -> None:
        setup = (await self.inbox.catch_up(Settlement, Control)).setup
        for step in range(self.inbox.step_after(Settlement), setup.steps):
            await self.inbox.until(lambda: step - self.inbox.step_after(Recorded) < _MOST_UNRECORDED)  # noqa: B023
            await self._wait_for_pause_and_pace(setup, step)
            self._ticked_at = asyncio.get_running_loop().time()
            await self.bus.publish(
                Tick(step=step, time=setup.timeline.time_of(step), window_steps=setup.window_steps(step))
            )
            await self.inbox.until(lambda: self.inbox.step_after(Settlement) > step)  # noqa: B023
            self.inbox.forget_before(step - _MOST_UNRECORDED)

    async def _wait_for_pause_and_pace(self, setup: Setup, step: int) -> None:
        while True:
            last, control = self.inbox.control, control_in_force(self.inbox, setup, self._paused)
            paused = control.pause_before is not None and step >= control.pause_before
            left_s = self._ticked_at + control.pace_s - asyncio.get_running_loop().time()
            if not paused and left_s <= 0:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(None if paused else left_s):
                    await self.inbox.until(lambda: self.inbox.control is not last)  # noqa: B023
