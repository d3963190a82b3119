"""The aggregator host: the service that runs some of the workers, each as an asyncio task."""

import asyncio
import logging

from feedermarket_core.base.errors import RunError
from feedermarket_core.market.response import compile_response
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import State
from feedermarket_core.protocol.messages.operator import End, Settlement, Tick
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_services.aggregator.answering import SignalResponder
from feedermarket_services.aggregator.batch import Batcher
from feedermarket_services.aggregator.gateway import Gateway, send_to_participant
from feedermarket_services.aggregator.share import Share
from feedermarket_services.aggregator.worker import BaseWorker, Worker
from feedermarket_services.service import Service
from feedermarket_services.signals import WHOLE_FLEET, fleet_at
from feedermarket_services.tasks import all_of, first_of
from feedermarket_services.transport.inbox import Inbox
from feedermarket_services.transport.interface import Bus
from feedermarket_services.transport.request_reply import Endpoint

logger = logging.getLogger(__name__)

_RESTORE_PATIENCE_S = 5.0  # how long to wait for the stored states, before looking for those of a later round


class Host(Service):
    """Runs its share of the workers, and restores their state after a restart or after they were held."""

    def __init__(self, bus: Bus, share: Share) -> None:
        super().__init__(bus, Inbox(bus, [Tick, PriceNotice, Settlement]))
        self._share = share

    async def serve(self) -> None:
        await asyncio.to_thread(compile_response, self._share.physical_storage)
        context = await self.inbox.catch_up(Settlement)
        setup = context.setup
        if setup.fleet_sha256 != self._share.fleet_sha256 or not setup.workers.keys() >= self._share.inputs.keys():
            raise RunError("a host of aggregators was started with another scenario, or other data, than the run.")
        endpoint = Endpoint(self.bus, context)
        if context.traits.has_node_agents:
            nodes = {setup.nodes[setup.workers[name].start] for name in self._share.inputs}
            await endpoint.listen(*map(fleet_at, nodes))
        elif context.traits.is_private:
            await endpoint.listen(WHOLE_FLEET)
        while self._share.inputs:
            batcher = Batcher(context)  # a batch of the last workers may have been cancelled with them
            workers = [self._create_worker(name, context, batcher) for name in self._share.inputs]
            responder = SignalResponder(endpoint, workers)
            if await self._restore(workers):
                finished = await first_of(
                    self._play_to_the_end(workers), self._wait_until_left_behind(workers), responder.serve()
                )
                if finished:
                    return
            logger.warning("the run has gone on without these workers; they rejoin at its latest round")

    def _create_worker(self, name: str, context: RunContext, batcher: Batcher) -> BaseWorker:
        if isinstance(inputs := self._share.inputs[name], CustomParticipant):
            from feedermarket_services.aggregator.custom_worker import CustomWorker  # slow to import

            return CustomWorker(inputs, self.bus, self.inbox, context)
        if name in context.setup.outside:
            connection_kw = inputs.data.p_max_kw[0]
            return Gateway(name, connection_kw, self.bus, self.inbox, context)
        return Worker(name, inputs, self.bus, self.inbox, context, batcher)

    async def leave(self, end: End) -> None:
        """Tell this host's external participants that the run has ended."""
        for name in self._share.inputs.keys() & set(self.inbox.setup.outside if self.inbox.setup else ()):
            await send_to_participant(self.bus, name, end)

    async def _restore(self, workers: list[BaseWorker]) -> bool:
        """Give each worker its state after the last settled round. False if that round was trimmed meanwhile."""
        if not (settled := self.inbox.newest(Settlement)):
            return True
        stored = Inbox(self.bus, [State], [worker.name for worker in workers])

        def states() -> dict[str, State] | None:
            found = stored.by_sender(State, settled.step, settled.attempt)
            return found if len(found) == len(workers) else None

        found = await first_of(stored.until(states), stored.fill(), self.bus.wait_connected(_RESTORE_PATIENCE_S))
        for worker in workers if found else []:
            worker.restore(found[worker.name])
        return bool(found)

    async def _play_to_the_end(self, workers: list[BaseWorker]) -> bool:
        """Returns True once every worker has played the last round."""
        await all_of(*(worker.play_rounds() for worker in workers))
        return True

    async def _wait_until_left_behind(self, workers: list[BaseWorker]) -> bool:
        """Returns False once a round was trimmed before this host had read it, or a worker is two rounds behind.

        That happens when the run goes on while these workers are held. Until then, it drops finished rounds from the
        inbox.
        """
        step = workers[0].step
        while True:
            await self.inbox.until(lambda: self.inbox.step_after(Tick) > step + 1)  # noqa: B023
            was_trimmed = not (self.inbox.newest(Tick, step) and self.inbox.newest(Settlement, step))
            if was_trimmed or any(worker.step < step for worker in workers):
                await self.inbox.catch_up(Settlement)
                return False
            step += 1
            self.inbox.forget_before(min(step, *(worker.step for worker in workers)) - 1)
