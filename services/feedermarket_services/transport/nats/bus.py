"""A run's bus on NATS. Stored messages go to a JetStream stream, and survive any restart of the broker."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import DEFAULT_SUB_PENDING_MSGS_LIMIT
from nats.js import api
from nats.js.errors import NotFoundError

from feedermarket_services.transport.interface import Bus, Delivery, Handler, Unsubscribe
from feedermarket_services.transport.nats import parts
from feedermarket_services.transport.nats.retry import REQUEST_TIMEOUT_S, RETRY_AFTER_S, TRANSIENT_ERRORS, with_retries
from feedermarket_services.transport.subjects import Channel, for_any_sender

logger = logging.getLogger(__name__)

_SMALL_IN_FLIGHT, _LARGE_IN_FLIGHT, _LARGE_BYTES = 300, 8, 32_000  # with thousands in flight, nearly all time out
_BATCH = 1_000_000  # messages in one pull
_PULL = b'{"batch":%d,"max_bytes":16000000,"expires":1000000000}' % _BATCH  # ends with a status within a second
_PULL_PATIENCE_S = 2.5
_NO_SUCH_MESSAGE = 10037  # JetStream's code where the stream exists, and has no message on a subject


class NatsBus(Bus):
    def __init__(self, client: Client, channel: Channel, limited: bool = False, replicas: int = 1) -> None:
        """A `limited` client can read only through a consumer with one filter, which the broker can then check."""
        super().__init__(channel, limited)
        self._client, self._replicas = client, replicas
        self._jetstream = client.jetstream(timeout=REQUEST_TIMEOUT_S)
        self._small, self._large = asyncio.Semaphore(_SMALL_IN_FLIGHT), asyncio.Semaphore(_LARGE_IN_FLIGHT)

    @property
    def is_connected(self) -> bool:
        return self._client.is_connected

    async def wait_connected(self, seconds: float) -> None:
        """Sleep, counting only time in which the broker could be reached and this machine was awake."""
        while seconds > 0:
            await asyncio.sleep(pause := min(seconds, 0.25))
            if self.is_connected:
                seconds -= pause

    async def _store(self, subject: str, message_id: str, payload: bytes) -> None:
        for headers, body in parts.split(message_id, payload, self._client.max_payload):
            async with self._large if len(body) > _LARGE_BYTES else self._small:
                await with_retries(self._client, partial(self._jetstream.publish, subject, body, headers=headers))

    async def last(self, subject: str) -> Delivery | None:
        async def get_last() -> Delivery | None:
            try:
                raw = await self._jetstream.get_last_msg(self.channel.stream, subject)
            except NotFoundError as error:
                if error.err_code == _NO_SUCH_MESSAGE:
                    return None
                raise
            return Delivery(raw.subject or subject, raw.data or b"", raw.seq or 0, 0.0)

        return await with_retries(self._client, get_last)

    async def last_sequence(self, subject: str) -> int:
        if not self.limited:
            return await super().last_sequence(subject)
        consumer = await with_retries(self._client, partial(self._add_consumer, [subject], api.DeliverPolicy.LAST))
        return consumer.delivered.stream_seq + 1 if consumer.num_pending and consumer.delivered else 0

    async def follow(self, subjects: Sequence[str], receive: Callable[[Delivery], None]) -> None:
        """The position is kept here and not by the broker, so nothing is acknowledged.

        After any fault, a new consumer goes on from that position. The client's built-in ordered consumer is not used,
        since it can lose its first messages and polls for flow control.
        """
        position, joiner, wanted = 0, parts.Joiner(), set(subjects)

        def deliver(raw: Msg, sequence: int, at: float) -> None:
            nonlocal position
            position = sequence
            if self.limited and wanted.isdisjoint((raw.subject, for_any_sender(raw.subject))):
                return
            if (payload := joiner.add(raw.subject, raw.headers, raw.data)) is not None:
                receive(Delivery(raw.subject, payload, sequence, at))

        while True:
            try:
                await self._pull(subjects, position + 1, deliver)
            except TRANSIENT_ERRORS as error:
                logger.debug("reading again from %d after %r", position + 1, error)
            await asyncio.sleep(RETRY_AFTER_S)

    async def send(self, subject: str, payload: bytes) -> None:
        """Only requests and replies between services travel in parts. An external participant could not join them."""
        with suppress(nats.errors.Error):
            if not self.channel.is_direct(subject):
                return await self._client.publish(subject, payload)
            for headers, body in parts.split("", payload, self._client.max_payload):
                await self._client.publish(subject, body, headers=headers if parts.PART_HEADER in headers else None)

    async def subscribe(self, subject: str, handler: Handler, most_pending: int | None = None) -> Unsubscribe:
        """A message's reply subject is ignored: through it, a participant could have us publish where it may not."""
        joiner, may_have_parts = parts.Joiner(), self.channel.is_direct(subject)

        async def receive(raw: Msg) -> None:
            payload = joiner.add(raw.subject, raw.headers, raw.data) if may_have_parts else raw.data
            if payload is not None:
                await handler(raw.subject, payload)

        subscription = await self._client.subscribe(
            subject, cb=receive, pending_msgs_limit=most_pending or DEFAULT_SUB_PENDING_MSGS_LIMIT
        )

        async def unsubscribe() -> None:
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()

        return unsubscribe

    async def flush(self) -> None:
        with suppress(*TRANSIENT_ERRORS):
            await self._client.flush(1)

    async def create_stream(self) -> None:
        config = api.StreamConfig(
            name=self.channel.stream,
            subjects=[self.channel.subject("open", ">"), self.channel.subject("private", ">")],
            storage=api.StorageType.FILE,
            num_replicas=self._replicas,
        )
        await with_retries(self._client, partial(self._jetstream.add_stream, config))

    async def trim_before(self, sequence: int) -> None:
        rounds = self.channel.subject("*", "round", ">")
        await with_retries(self._client, partial(self._jetstream.purge_stream, self.channel.stream, sequence, rounds))

    async def remove_stream(self) -> None:
        async def delete() -> None:
            with suppress(NotFoundError):
                await self._jetstream.delete_stream(self.channel.stream)

        await with_retries(self._client, delete)

    async def _add_consumer(
        self, subjects: Sequence[str], policy: api.DeliverPolicy, start: int | None = None
    ) -> api.ConsumerInfo:
        config = api.ConsumerConfig(
            name=secrets.token_hex(12),  # whoever knows it can take its messages
            deliver_policy=policy,
            opt_start_seq=start,
            ack_policy=api.AckPolicy.NONE,
            inactive_threshold=10,
            mem_storage=True,
            num_replicas=1,
        )
        if self.limited:
            config.filter_subject = subjects[0] if len(subjects) == 1 else self.channel.subject("open", ">")
        else:
            config.filter_subjects = list(subjects)
        return await self._jetstream.add_consumer(self.channel.stream, config)

    async def _pull(self, subjects: Sequence[str], start: int, deliver: Callable[[Msg, int, float], None]) -> None:
        """Read from `start` through a new consumer. Returns when a message was lost, or the broker ends it."""
        consumer = await self._add_consumer(subjects, api.DeliverPolicy.BY_START_SEQUENCE, start)
        arrived: asyncio.Queue[Msg] = asyncio.Queue()
        subscription = await self._client.subscribe(self._client.new_inbox(), cb=arrived.put)
        try:
            expected = 1
            while True:
                next_subject = f"$JS.API.CONSUMER.MSG.NEXT.{self.channel.stream}.{consumer.name}"
                await self._client.publish(next_subject, _PULL, reply=subscription.subject)
                received = 0
                while (raw := await _next(arrived)).reply:
                    words = raw.reply.split(".")  # $JS.ACK, with or without a domain and an account
                    sequence, number, nanoseconds = map(int, words[5:8] if len(words) == 9 else words[7:10])
                    if number != expected:
                        return
                    expected += 1
                    received += 1
                    deliver(raw, sequence, nanoseconds / 1e9)
                if not _pull_is_complete(raw, received):
                    return
        finally:
            with suppress(*TRANSIENT_ERRORS):
                await subscription.unsubscribe()


def _pull_is_complete(status: Msg, received: int) -> bool:
    """Whether a pull reached its limit of time or size, and every message that the broker sent in it arrived.

    A gap in the sequence numbers cannot show the loss of the newest message, and a round may be waiting for that one.
    """
    headers = status.headers or {}
    if headers.get("Status") != "408" and not headers.get("Description", "").endswith(("MaxBytes", "Completed")):
        return False
    return headers.get("Nats-Pending-Messages") == str(_BATCH - received)


async def _next(arrived: asyncio.Queue[Msg]) -> Msg:
    if not arrived.empty():
        return arrived.get_nowait()
    async with asyncio.timeout(_PULL_PATIENCE_S):
        return await arrived.get()
