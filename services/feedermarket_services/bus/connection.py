"""Publishing to a run's stream and reading from it, through any restart of the broker."""

import asyncio
import logging
import secrets
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from feedermarket_core.base.errors import RunError
from feedermarket_core.protocol.messages.base import Message
from feedermarket_services.bus import parts
from feedermarket_services.bus.address import Address, Channel, inbox_of, token

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

_PASSING = (nats.errors.Error, TimeoutError, OSError)  # the broker may be back in a moment
_SMALL_IN_FLIGHT, _LARGE_IN_FLIGHT, _LARGE_BYTES = 300, 8, 32_000  # with thousands in flight, nearly all time out
_PULL = b'{"batch":1000000,"max_bytes":16000000,"expires":1000000000}'  # ends with a status, after a second at most
_PULL_PATIENCE_S = 2.5
_MOST_REFUSALS = 300  # half a minute or more, in which a cluster has elected a leader
_MOST_SILENCES = 20  # a minute. After a failed write, the server answers no request to store
_NO_PEERS_YET = 10005
_OUT_OF_SPACE = (10023, 10047, 10077)  # JetStream's codes for a store that takes no more


@dataclass(frozen=True)
class Delivery:
    subject: str
    payload: bytes
    sequence: int
    at: float  # when the broker stored it, in seconds since 1970


class Bus:
    def __init__(self, client: Client, channel: Channel, limited: bool = False) -> None:
        """A `limited` client can read only through a consumer with one filter, which the broker can then check."""
        self.limited = limited
        self.client, self.channel, self.streams = client, channel, client.jetstream(timeout=3)
        self._small, self._large = asyncio.Semaphore(_SMALL_IN_FLIGHT), asyncio.Semaphore(_LARGE_IN_FLIGHT)

    async def publish(self, message: Message, payload: bytes | None = None) -> None:
        """Returns once the message is stored. Its id follows from its key, so sending it again is harmless."""
        subject = self.channel.of_kind(message.kind, message.sender)
        identity = f"{self.channel.run}/{message.step}/{message.attempt}/{message.kind}/{token(message.sender)}"
        for headers, body in parts.split(identity, payload or message.encode(), self.client.max_payload):
            async with self._large if len(body) > _LARGE_BYTES else self._small:
                await self.insist(lambda: self.streams.publish(subject, body, headers=headers))  # noqa: B023

    async def insist(self, request: Callable[[], Awaitable[Result]]) -> Result:
        """Repeat a request until the broker answers. The watchdog ends a wait for a broker that never does."""
        refusals = silences = 0
        while True:
            try:
                return await request()
            except APIError as error:
                refusals += 1
                if error.err_code in _OUT_OF_SPACE and "closed" not in str(error.description):
                    raise RunError(f"the broker cannot store any more: {error.description}.") from None
                if (error.code == 400 and error.err_code != _NO_PEERS_YET) or refusals > _MOST_REFUSALS:
                    cause = error.description or "JetStream does not answer. Is it enabled?"
                    raise RunError(f"the broker refused a request: {cause}") from None
                logger.debug("retrying after %r", error)
            except _PASSING as error:
                silences = silences + isinstance(error, TimeoutError) if self.client.is_connected else 0
                if silences > _MOST_SILENCES:
                    raise RunError(
                        "the broker is up, but no longer stores anything. Has its disk no space left?"
                    ) from None
                logger.debug("retrying after %r", error)
            await asyncio.sleep(0.1)

    async def last(self, subject: str) -> Delivery | None:
        """The newest stored message on `subject`. Of a long one, only its last part."""

        async def ask() -> Delivery | None:
            try:
                raw = await self.streams.get_last_msg(self.channel.stream, subject)
            except NotFoundError as error:
                if error.err_code == 10037:  # the stream is there, and has no such message
                    return None
                raise
            return Delivery(subject, raw.data or b"", raw.seq or 0, 0.0)

        return await self.insist(ask)

    async def last_sequence(self, subject: str) -> int:
        """Zero if there is no message on `subject`."""
        if not self.limited:
            return last.sequence if (last := await self.last(subject)) else 0
        consumer = await self.insist(lambda: self._add_consumer([subject], api.DeliverPolicy.LAST))
        return consumer.delivered.stream_seq + 1 if consumer.num_pending and consumer.delivered else 0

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
        return await self.streams.add_consumer(self.channel.stream, config)

    async def follow(self, subjects: Sequence[str], receive: Callable[[Delivery], None]) -> None:
        """Pass on every stored message on `subjects` in order, for ever.

        The position is kept here and not by the broker, so nothing is acknowledged, and after any fault a new consumer
        goes on from it. The client's own ordered consumer can lose its first messages and polls for flow control.
        """
        position, joiner, wanted = 0, parts.Joiner(), set(subjects)

        def deliver(raw: Msg, sequence: int, at: float) -> None:
            nonlocal position
            position = sequence
            if self.limited and wanted.isdisjoint((raw.subject, raw.subject.rpartition(".")[0] + ".*")):
                return
            header = raw.headers.get(parts.PART_HEADER) if raw.headers else None
            if (payload := joiner.add(raw.subject, header, raw.data)) is not None:
                receive(Delivery(raw.subject, payload, sequence, at))

        while True:
            try:
                await self._pull(subjects, position + 1, deliver)
            except _PASSING as error:
                logger.debug("reading again from %d after %r", position + 1, error)
            await asyncio.sleep(0.1)

    async def _pull(self, subjects: Sequence[str], start: int, deliver: Callable[[Msg, int, float], None]) -> None:
        consumer = await self._add_consumer(subjects, api.DeliverPolicy.BY_START_SEQUENCE, start)
        arrived: asyncio.Queue[Msg] = asyncio.Queue()
        subscription = await self.client.subscribe(self.client.new_inbox(), cb=arrived.put)
        try:
            expected = 1
            while True:
                next_subject = f"$JS.API.CONSUMER.MSG.NEXT.{self.channel.stream}.{consumer.name}"
                await self.client.publish(next_subject, _PULL, reply=subscription.subject)
                while (raw := await _next(arrived)).reply:
                    words = raw.reply.split(".")  # $JS.ACK, with or without a domain and an account
                    sequence, number, nanoseconds = map(int, words[5:8] if len(words) == 9 else words[7:10])
                    if number != expected:
                        return
                    expected += 1
                    deliver(raw, sequence, nanoseconds / 1e9)
                status = raw.headers or {}
                if status.get("Status") != "408" and not status.get("Description", "").endswith(
                    ("MaxBytes", "Completed")
                ):
                    return
        finally:
            with suppress(*_PASSING):
                await subscription.unsubscribe()

    async def wait_connected(self, seconds: float) -> None:
        """Sleep, counting only time in which the broker could be reached and this machine was awake."""
        while seconds > 0:
            await asyncio.sleep(pause := min(seconds, 0.25))
            seconds -= pause * self.client.is_connected


async def _next(arrived: asyncio.Queue[Msg]) -> Msg:
    if not arrived.empty():
        return arrived.get_nowait()
    async with asyncio.timeout(_PULL_PATIENCE_S):
        return await arrived.get()


@asynccontextmanager
async def connect(address: Address, name: str, patience_s: float) -> AsyncIterator[Client]:
    """Waits for a broker that is not up yet. Once connected, the client reconnects for ever."""
    client, refused, last_error = Client(), asyncio.Event(), "it did not answer"

    async def on_error(error: Exception) -> None:
        nonlocal last_error
        if (text := str(error) or type(error).__name__) != last_error:
            logger.info("broker: %s", text)
        last_error = text
        if isinstance(error, ssl.SSLError) or "authorization" in text.lower():
            refused.set()

    connecting = asyncio.ensure_future(
        client.connect(
            list(address.servers),
            name=name,
            user=address.user if address.password else None,
            password=address.password,
            token=None if address.password else address.user,  # as in nats://TOKEN@HOST
            user_credentials=str(address.credentials_file) if address.credentials_file else None,
            tls=_tls(address),
            inbox_prefix=inbox_of(address.user or "") if address.is_limited else "_INBOX",
            error_cb=on_error,
            max_reconnect_attempts=-1,
            reconnect_time_wait=0.2,  # type: ignore[arg-type]
            ping_interval=2,  # a cut cable closes no socket
            max_outstanding_pings=3,
        )
    )
    refusal = asyncio.ensure_future(refused.wait())
    try:
        await asyncio.wait([connecting, refusal], timeout=patience_s, return_when=asyncio.FIRST_COMPLETED)
        if not connecting.done() or connecting.exception():
            cause = connecting.exception() if connecting.done() else last_error
            raise RunError(f"cannot connect to the broker at {', '.join(address.servers)}: {cause}")
        yield client
    finally:
        connecting.cancel()
        refusal.cancel()
        with suppress(*_PASSING):
            async with asyncio.timeout(2):
                await client.close()


def _tls(address: Address) -> ssl.SSLContext | None:
    if not (address.tls_ca_file or address.tls_cert_file or address.servers[0].startswith("tls:")):
        return None
    try:
        context = ssl.create_default_context(cafile=address.tls_ca_file)
        if address.tls_cert_file:
            context.load_cert_chain(address.tls_cert_file, address.tls_key_file)
    except OSError as error:
        raise RunError(f"the TLS files cannot be loaded: {error}") from None
    return context
