"""The clock: simulated time moves when a round has settled."""

from feedermarket_core.messages.operator import Recorded, Settlement, Tick
from feedermarket_services.bus.connection import Bus
from feedermarket_services.bus.inbox import Inbox
from feedermarket_services.service import Service

_MOST_UNRECORDED = 2  # rounds. This bounds the stream, and what a restarted service has to read


class Clock(Service):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, Inbox(bus, [Settlement, Recorded]))

    async def serve(self) -> None:
        setup = await self.inbox.catch_up(Settlement)
        for step in range(self.step_after(Settlement), setup.steps):
            await self._wait_for_the_recorder(step)
            await self.bus.publish(
                Tick(step=step, time=setup.timeline.time_of(step), window_steps=setup.window_steps(step))
            )
            await self.inbox.until(lambda: self.step_after(Settlement) > step)  # noqa: B023
            self.inbox.forget_before(step - _MOST_UNRECORDED)

    async def _wait_for_the_recorder(self, step: int) -> None:
        await self.inbox.until(lambda: step - self.step_after(Recorded) < _MOST_UNRECORDED)
