"""Answers the price signals of private clearing for a host's workers. It keeps only caches, so a restart is safe."""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np

from feedermarket_core.market.private.admm import Signals
from feedermarket_core.market.response import respond
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Window
from feedermarket_core.protocol.messages.iterations import Answer, Signal
from feedermarket_services.aggregator.worker import BaseWorker, Worker
from feedermarket_services.rounds import at_step
from feedermarket_services.transport.request_reply import Endpoint

if TYPE_CHECKING:
    from feedermarket_services.aggregator.custom_worker import CustomWorker


class SignalResponder:
    """Replies to each price signal with the power that the host's aggregators would trade at those prices."""

    def __init__(self, endpoint: Endpoint, workers: Sequence[BaseWorker]) -> None:
        self._endpoint, self._context, self._workers = endpoint, endpoint.context, workers
        self._last_answers: dict[str, Answer] = {}  # by requester, in case a request is repeated
        self._windows: dict[str, tuple[int, Window]] = {}  # by requester: a step, and its built-in aggregators' window

    async def serve(self) -> NoReturn:
        spans = self._context.setup.workers
        while True:
            if not isinstance(signal := await self._endpoint.received.get(), Signal):
                continue
            row_of = {index: row for row, index in enumerate(signal.aggregators)}
            asked = [worker for worker in self._workers if spans[worker.name].start in row_of]
            while any(worker.prepared_step < signal.step for worker in asked):
                await asyncio.sleep(0.002)
            if not asked or any(worker.prepared_step != signal.step for worker in asked):
                continue
            answer = self._last_answers.get(signal.sender)
            if answer is None or answer.call != signal.call:
                with at_step(signal.step):
                    answer = await asyncio.to_thread(self._answer, signal, asked, row_of)
                self._last_answers[signal.sender] = answer
            await self._endpoint.send(signal.sender, answer)

    def _answer(self, signal: Signal, asked: list[BaseWorker], row_of: dict[int, int]) -> Answer:
        """The built-in aggregators are solved in one call, and then each custom participant."""
        built_in = [worker for worker in asked if isinstance(worker, Worker)]
        custom = [cast("CustomWorker", worker) for worker in asked if not isinstance(worker, Worker)]
        indices = self._context.setup.indices_of(worker.name for worker in (*built_in, *custom))
        price = np.array([signal.c_per_kwh, signal.c_per_kvarh])[:, [row_of[index] for index in indices]]
        plans, count = np.zeros(price.shape), len(indices) - len(custom)
        if built_in:
            if signal.sender not in self._windows or self._windows[signal.sender][0] != signal.step:
                fleet = Fleet.join([worker.fleet for worker in built_in])
                window = self._context.window_of_some(signal.step, fleet, indices[:count])
                self._windows[signal.sender] = signal.step, window
            _, window = self._windows[signal.sender]
            response = respond(window.fleet, Signals(price[:, :count], signal.slope).local_prices(window))
            plans[:, :count] = response.p_kw[0], response.q_kvar[0]
        for at, worker in enumerate(custom, count):
            plans[0, at] = worker.plan(Signals(price[:, [at]], signal.slope).local_prices(worker.window)).p_kw
        return Answer(
            sender=asked[0].name,
            step=signal.step,
            call=signal.call,
            aggregators=indices.tolist(),
            p_kw=plans[0],
            q_kvar=plans[1],
        )
