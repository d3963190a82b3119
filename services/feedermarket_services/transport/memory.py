"""The transport within one event loop. It needs no broker process, and loses everything when that loop ends."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.interface import Bus, Connection, Delivery, Handler, Skip, Unsubscribe
from feedermarket_services.transport.subjects import DEFAULT_CHANNEL, Channel, for_any_sender

logger = logging.getLogger(__name__)

_IDLE_CHECK_S = 0.05


@dataclass(slots=True)
class Packet:
    """A message on its way to the broker."""

    run: str
    subject: str
    payload: bytes
    message_id: str | None = None  # None for a message that is not to be stored


class MemoryBroker:
    """The streams and subscriptions of one channel.

    Every packet passes through `route`, which delivers it. To inject faults, replace `route` with a function that calls
    `deliver` never (a loss), twice (a repeat) or later (a delay). The sender waits until `route` returns.
    """

    def __init__(self, channel: str = DEFAULT_CHANNEL, is_computing: Callable[[], bool] = lambda: False) -> None:
        """`is_computing` tells whether any service has work under way in a thread."""
        self.channel = channel
        self.route: Callable[[Packet], Awaitable[None]] = self.deliver
        self.streams: dict[str, _Stream] = {}  # by run
        self.subscribers: dict[str, list[asyncio.Queue[Packet]]] = defaultdict(list)  # by subject
        self.current_run: str | None = None
        self.run_announced = asyncio.Event()
        self._is_computing = is_computing
        self._delivered = 0  # packets, apart from heartbeats

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        """A connection for one service. Its subscriptions and its announcement end with it."""
        connection = MemoryConnection(self)
        try:
            yield connection
        finally:
            connection.close()

    async def deliver(self, packet: Packet) -> None:
        """Store the packet, or hand it to its subscribers."""
        if packet.message_id is not None:
            self._delivered += 1
            self.stream_of(packet.run).store(packet.subject, packet.message_id, packet.payload)
            return
        wildcard = for_any_sender(packet.subject)
        if wildcard != Channel(self.channel, packet.run).heartbeat():
            self._delivered += 1
        for subject in (packet.subject, wildcard):
            for queue in self.subscribers.get(subject, ()):
                with suppress(asyncio.QueueFull):
                    queue.put_nowait(packet)

    def stream_of(self, run: str) -> "_Stream":
        if run not in self.streams:
            raise RunError(f"the run {run} has no stream.")
        return self.streams[run]

    async def wait_idle(self, seconds: float) -> None:
        """Sleep, counting only time in which no service computed, sent a message or held up the event loop.

        The services share one interpreter, so the work of any of them can keep the others from answering.
        """
        loop = asyncio.get_running_loop()
        while seconds > 0:
            started, delivered, was_computing = loop.time(), self._delivered, self._is_computing()
            await asyncio.sleep(_IDLE_CHECK_S)
            was_held_up = loop.time() - started > 2 * _IDLE_CHECK_S
            if not (was_held_up or was_computing or self._is_computing() or self._delivered > delivered):
                seconds -= _IDLE_CHECK_S


class _Stream:
    """A run's stored messages, and the queues of those who follow them."""

    def __init__(self) -> None:
        self.messages: dict[str, Delivery] = {}  # by id, oldest first
        self.followers: dict[asyncio.Queue[Delivery], frozenset[str]] = {}  # with their subjects
        self._last_sequence = 0

    def store(self, subject: str, message_id: str, payload: bytes) -> None:
        if message_id in self.messages:
            return
        self._last_sequence += 1
        delivery = self.messages[message_id] = Delivery(subject, payload, self._last_sequence, time.time())
        wildcard = for_any_sender(subject)
        for queue, subjects in self.followers.items():
            if subject in subjects or wildcard in subjects:
                queue.put_nowait(delivery)

    def on_subjects(self, subjects: frozenset[str]) -> list[Delivery]:
        return [
            delivery
            for delivery in self.messages.values()
            if delivery.subject in subjects or for_any_sender(delivery.subject) in subjects
        ]


class MemoryConnection(Connection):
    def __init__(self, broker: MemoryBroker) -> None:
        super().__init__(broker.channel)
        self._broker = broker
        self._subscriptions: dict[asyncio.Queue[Packet], tuple[str, asyncio.Task[None]]] = {}
        self._has_announced = False

    def bus(self, run: str) -> Bus:
        return MemoryBus(self._broker, self, run)

    async def announce(self, run: str) -> None:
        self._broker.current_run, self._has_announced = run, True
        self._broker.run_announced.set()

    async def current_run(self) -> str | None:
        return self._broker.current_run

    async def wait_for_run(self) -> str:
        while self._broker.current_run is None:
            await self._broker.run_announced.wait()
        return self._broker.current_run

    async def stored_runs(self) -> list[str]:
        return list(self._broker.streams)

    def subscribe(self, subject: str, handler: Handler, most_pending: int | None) -> Unsubscribe:
        queue: asyncio.Queue[Packet] = asyncio.Queue(most_pending or 0)
        self._broker.subscribers[subject].append(queue)
        self._subscriptions[queue] = subject, asyncio.create_task(_handle_each(queue, handler))

        async def unsubscribe() -> None:
            self._unsubscribe(queue)

        return unsubscribe

    def close(self) -> None:
        for queue in list(self._subscriptions):
            self._unsubscribe(queue)
        if self._has_announced:
            self._broker.current_run = None
            self._broker.run_announced.clear()

    def _unsubscribe(self, queue: asyncio.Queue[Packet]) -> None:
        if queue in self._subscriptions:
            subject, task = self._subscriptions.pop(queue)
            self._broker.subscribers[subject].remove(queue)
            task.cancel()


async def _handle_each(queue: asyncio.Queue[Packet], handler: Handler) -> None:
    while True:
        packet = await queue.get()
        try:
            await handler(packet.subject, packet.payload)
        except Exception:  # as on NATS, one bad message does not end the subscription
            logger.exception("a message on %s could not be handled", packet.subject)


class MemoryBus(Bus):
    def __init__(self, broker: MemoryBroker, connection: MemoryConnection, run: str) -> None:
        super().__init__(Channel(broker.channel, run))
        self._broker, self._connection, self._run = broker, connection, run

    @property
    def is_connected(self) -> bool:
        return True

    async def wait_connected(self, seconds: float) -> None:
        await self._broker.wait_idle(seconds)

    async def _store(self, subject: str, message_id: str, payload: bytes) -> None:
        await self._broker.route(Packet(self._run, subject, payload, message_id))

    async def follow(
        self, subjects: Sequence[str], receive: Callable[[Delivery], None], skip: Skip | None = None
    ) -> None:
        stream, wanted = self._broker.stream_of(self._run), frozenset(subjects)
        queue: asyncio.Queue[Delivery] = asyncio.Queue()
        for delivery in stream.on_subjects(wanted):
            queue.put_nowait(delivery)
        stream.followers[queue] = wanted
        try:
            while True:
                receive(await queue.get())
        finally:
            del stream.followers[queue]

    async def last(self, subject: str) -> Delivery | None:
        stored = self._broker.stream_of(self._run).on_subjects(frozenset([subject]))
        return stored[-1] if stored else None

    async def send(self, subject: str, payload: bytes) -> None:
        await self._broker.route(Packet(self._run, subject, payload))

    async def subscribe(self, subject: str, handler: Handler, most_pending: int | None = None) -> Unsubscribe:
        return self._connection.subscribe(subject, handler, most_pending)

    async def flush(self) -> None:
        """Nothing is buffered."""

    async def create_stream(self) -> None:
        self._broker.streams.setdefault(self._run, _Stream())

    async def trim_before(self, sequence: int) -> None:
        stream = self._broker.stream_of(self._run)
        stream.messages = {
            message_id: delivery
            for message_id, delivery in stream.messages.items()
            if delivery.sequence >= sequence or not self.channel.is_of_a_round(delivery.subject)
        }

    async def remove_stream(self) -> None:
        self._broker.streams.pop(self._run, None)
