"""A run's bus on NATS. Stored messages go to a JetStream stream, and survive any restart of the broker."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import nats.errors
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import NotFoundError

from feedermarket_services.transport.interface import Bus, Delivery, Handler, Skip, Unsubscribe
from feedermarket_services.transport.nats import parts
from feedermarket_services.transport.nats.limits import largest_stream_bytes
from feedermarket_services.transport.nats.link import CLIENT_ERRORS, Link, RefusedError
from feedermarket_services.transport.nats.reader import StreamReader
from feedermarket_services.transport.subjects import Channel

_SMALL_IN_FLIGHT, _LARGE_IN_FLIGHT, _LARGE_BYTES = 300, 8, 32_000  # with thousands in flight, nearly all time out
# JetStream's error codes.
_NO_SUCH_MESSAGE = 10037  # the stream exists, and has no message on a subject
_SIZE_REQUIRED = 10113  # the account wants every stream to state its size


class NatsBus(Bus):
    def __init__(self, link: Link, channel: Channel, one_filter: bool, replicas: int) -> None:
        """`one_filter` is for a login that may have the right to read only open subjects."""
        super().__init__(channel)
        self._link, self._client, self._one_filter, self._replicas = link, link.client, one_filter, replicas
        self._jetstream = link.jetstream
        self._reader = StreamReader(link, channel, one_filter)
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
        for headers, body in parts.split(message_id, payload, self._link.max_payload):
            async with self._large if len(body) > _LARGE_BYTES else self._small:
                await self._link.with_retries(partial(self._jetstream.publish, subject, body, headers=headers))

    async def last(self, subject: str) -> Delivery | None:
        async def get_last() -> Delivery | None:
            try:
                raw = await self._jetstream.get_last_msg(self.channel.stream, subject)
            except NotFoundError as error:
                if error.err_code == _NO_SUCH_MESSAGE:
                    return None
                raise
            return Delivery(raw.subject or subject, raw.data or b"", raw.seq or 0, 0.0)

        return await self._link.with_retries(get_last)

    async def last_sequence(self, subject: str) -> int:
        if self._one_filter:
            return await self._reader.last_sequence(subject)
        return await super().last_sequence(subject)

    async def follow(
        self, subjects: Sequence[str], receive: Callable[[Delivery], None], skip: Skip | None = None
    ) -> None:
        await self._reader.follow(subjects, receive, skip)

    async def send(self, subject: str, payload: bytes) -> None:
        """Only requests and replies between services travel in parts. An external participant could not join them."""
        with suppress(nats.errors.Error):
            if not self.channel.is_direct(subject):
                return await self._client.publish(subject, payload)
            for headers, body in parts.split("", payload, self._link.max_payload):
                await self._client.publish(subject, body, headers=headers if parts.PART_HEADER in headers else None)

    async def subscribe(self, subject: str, handler: Handler, most_pending: int | None = None) -> Unsubscribe:
        """A message's reply subject is ignored: through it, a participant could have us publish where it may not."""
        joiner, may_have_parts = parts.Joiner(), self.channel.is_direct(subject)

        async def receive(raw: Msg) -> None:
            payload = joiner.add(raw.subject, raw.headers, raw.data) if may_have_parts else raw.data
            if payload is not None:
                await handler(raw.subject, payload)

        subscription = await self._link.subscribe(subject, receive, most_pending)

        async def unsubscribe() -> None:
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()

        return unsubscribe

    async def flush(self) -> None:
        with suppress(*CLIENT_ERRORS):
            await self._client.flush(1)

    async def create_stream(self) -> None:
        config = api.StreamConfig(
            name=self.channel.stream,
            subjects=[self.channel.subject("open", ">"), self.channel.subject("private", ">")],
            storage=api.StorageType.FILE,
            num_replicas=self._replicas,
        )
        try:
            await self._link.with_retries(partial(self._jetstream.add_stream, config))
        except RefusedError as error:
            if error.code != _SIZE_REQUIRED:
                raise
            config.max_bytes = await largest_stream_bytes(self._link, self._replicas)
            config.discard = api.DiscardPolicy.NEW  # when it is full, it refuses messages and drops none
            await self._link.with_retries(partial(self._jetstream.add_stream, config))

    async def trim_before(self, sequence: int) -> None:
        rounds = self.channel.subject("*", "round", ">")
        await self._link.with_retries(partial(self._jetstream.purge_stream, self.channel.stream, sequence, rounds))

    async def remove_stream(self) -> None:
        async def delete() -> None:
            with suppress(NotFoundError):
                await self._jetstream.delete_stream(self.channel.stream)

        await self._link.with_retries(delete)
