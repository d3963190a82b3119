"""A host's part in the iterations of private clearing. It keeps nothing that a kill could lose."""

import asyncio
from collections.abc import Sequence
from typing import Any

import numpy as np

from feedermarket_core.market.response import respond
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.protocol.messages.iterations import Answer, Signal
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_services.aggregator.worker import Member, Worker
from feedermarket_services.service import at_step
from feedermarket_services.transport.request_reply import Endpoint


class Answering:
    def __init__(self, endpoint: Endpoint, setup: Setup, members: Sequence[Member]) -> None:
        self._endpoint, self._setup, self._members = endpoint, setup, members
        self._last: dict[str, Answer] = {}  # by whom it was for
        self._joined: dict[str, tuple[int, Fleet]] = {}

    async def serve(self) -> None:
        """For ever."""
        while True:
            if not isinstance(signal := await self._endpoint.received.get(), Signal):
                continue
            row_of = {index: row for row, index in enumerate(signal.aggregators)}
            asked = [own for own in self._members if self._setup.workers[own.name].start in row_of]
            while any(own.prepared_step < signal.step for own in asked):
                await asyncio.sleep(0.002)
            if asked and all(own.prepared_step == signal.step for own in asked):
                if (answer := self._last.get(signal.sender)) is None or answer.call != signal.call:
                    with at_step(signal.step):
                        answer = self._last[signal.sender] = await asyncio.to_thread(
                            self._answer, signal, asked, row_of
                        )
                await self._endpoint.send(signal.sender, answer)

    def _answer(self, signal: Signal, asked: list[Any], row_of: dict[int, int]) -> Answer:
        setup, built_in = self._setup, [own for own in asked if isinstance(own, Worker)]
        guests = [own for own in asked if not isinstance(own, Worker)]
        spans = [setup.workers[own.name] for own in (*built_in, *guests)]
        indices = [index for span in spans for index in range(span.start, span.stop)]
        rows, count = [row_of[index] for index in indices], len(indices) - len(guests)
        plans = np.zeros((2, len(indices), setup.window_steps(signal.step)))
        if built_in:
            if self._joined.get(signal.sender, (None,))[0] != signal.step:
                self._joined[signal.sender] = signal.step, Fleet.join([own.fleet for own in built_in])
            fleet = self._joined[signal.sender][1]
            response = respond(
                fleet, signal.signals(rows[:count]).terms(fleet, setup.step_hours, setup.lost_load_in(signal.step))
            )
            plans[:, :count] = response.p_kw[0], response.q_kvar[0]
        for at, guest in enumerate(guests, count):
            plans[0, at] = guest.plan(signal.signals([rows[at]])).p_kw
        return Answer(
            sender=asked[0].name,
            step=signal.step,
            call=signal.call,
            aggregators=indices,
            p_kw=plans[0],
            q_kvar=plans[1],
        )
