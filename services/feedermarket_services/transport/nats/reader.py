"""Reading a JetStream stream through pull consumers.

The position is kept here and not by the broker, so nothing is acknowledged. After any fault, a new consumer goes on
from that position. The client's ordered consumer is not used, since it can lose its first messages and polls for flow
control.
"""

import asyncio
import json
import logging
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, NoReturn

from nats.aio.msg import Msg

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.interface import Delivery, Skip
from feedermarket_services.transport.nats import parts
from feedermarket_services.transport.nats.link import CLIENT_ERRORS, IDLE_CONSUMER_S, RETRY_AFTER_S, Link
from feedermarket_services.transport.nats.rights import DELETE_CONSUMER
from feedermarket_services.transport.subjects import Channel, for_any_sender

logger = logging.getLogger(__name__)

_MOST_MESSAGES, _MOST_BYTES = 1_000_000, 16_000_000  # in one pull
_SECOND = 1_000_000_000  # JetStream counts in nanoseconds
_PULL_PATIENCE_S = 2.5  # a pull ends with a status within a second
_DELIVERY_BYTES = 2000  # that a pull counts for a message, beside its payload
_CONFIG_BYTES = 600  # of a request for a consumer, apart from its filters

# The descriptions of the statuses that end a pull.
_REACHED_A_LIMIT = ("Request Timeout", "Message Size Exceeds MaxBytes", "Batch Completed")
_CONSUMER_IS_GONE = ("", "Consumer Deleted", "Leadership Change", "Server Shutdown")
_NO_RESPONDERS = "503"  # a status with no description, so the client takes the header after it for one


class StreamReader:
    def __init__(self, link: Link, channel: Channel, one_filter: bool) -> None:
        """With `one_filter`, open subjects are read through a consumer with a single filter.

        The broker can hold a login's permissions against such a filter, and not against a list of them.
        """
        self._link, self._channel, self._one_filter = link, channel, one_filter
        self._pull_bytes = _MOST_BYTES

    async def last_sequence(self, subject: str) -> int:
        """The position of the newest message on `subject`, found without the right to get a message by itself."""
        async with self._consumer([subject], {"deliver_policy": "last"}) as consumer:
            return consumer["delivered"]["stream_seq"] + 1 if consumer["num_pending"] else 0

    async def follow(self, subjects: Sequence[str], receive: Callable[[Delivery], None], skip: Skip | None) -> NoReturn:
        """Pass on every message on `subjects`. Raises RunError within seconds of any refusal by the broker."""
        position, joiner, wanted = 0, parts.Joiner(), set(subjects)

        def deliver(raw: Msg, sequence: int, at: float) -> None:
            nonlocal position
            position = sequence
            if raw.subject not in wanted and for_any_sender(raw.subject) not in wanted:
                return
            if (payload := joiner.add(raw.subject, raw.headers, raw.data)) is not None:
                receive(Delivery(raw.subject, payload, sequence, at))
            elif skip:
                skip(sequence)

        while True:
            reconnects = self._link.reconnects
            start = {"deliver_policy": "by_start_sequence", "opt_start_seq": position + 1}
            try:
                async with self._consumer(subjects, start) as consumer:
                    await self._read(consumer, deliver)
            except CLIENT_ERRORS as error:
                logger.debug("reading again from %d after %r", position + 1, error)
            if self._link.reconnects > reconnects:
                self._pull_less()
            self._link.check()
            await asyncio.sleep(RETRY_AFTER_S)

    def _pull_less(self) -> None:
        """A server drops a client for which over `max_pending` bytes wait, and does not announce that limit."""
        one_message = self._link.client.max_payload + _DELIVERY_BYTES
        self._pull_bytes = max(self._pull_bytes // 16, one_message)

    @asynccontextmanager
    async def _consumer(self, subjects: Sequence[str], start: dict[str, Any]) -> AsyncIterator[dict[str, Any]]:
        """The broker's description of a new consumer. It is removed afterwards, as an account may have only a few."""
        consumer = await self._link.with_retries(partial(self._create_consumer, subjects, start))
        try:
            yield consumer
        finally:
            client, subject = self._link.client, f"{DELETE_CONSUMER}.{self._channel.stream}.{consumer['name']}"
            with suppress(*CLIENT_ERRORS):
                await client.publish(subject, reply=client.new_inbox())

    async def _create_consumer(self, subjects: Sequence[str], start: dict[str, Any]) -> dict[str, Any]:
        """Each try has a new name, since a cluster may have placed the last one on a server that has died."""
        stream, name = self._channel.stream, secrets.token_hex(12)  # whoever knows the name can take its messages
        config = {
            "name": name,
            "ack_policy": "none",
            "inactive_threshold": IDLE_CONSUMER_S * _SECOND,
            "mem_storage": True,
            "num_replicas": 1,
            **start,
            **self._filters(subjects),
        }
        subject = f"CONSUMER.CREATE.{stream}.{name}"
        if "filter_subject" in config:
            subject += f".{config['filter_subject']}"
        return await self._link.api(subject, {"stream_name": stream, "config": config})

    def _filters(self, subjects: Sequence[str]) -> dict[str, Any]:
        """A consumer's filters, which let at least these subjects through."""
        if self._one_filter and all(map(self._channel.is_open, subjects)):
            return {"filter_subject": subjects[0] if len(subjects) == 1 else self._channel.subject("open", ">")}
        if len(json.dumps(subjects)) + _CONFIG_BYTES > self._link.max_payload:
            return {"filter_subjects": sorted(set(map(for_any_sender, subjects)))}
        return {"filter_subjects": list(subjects)}

    async def _read(self, consumer: dict[str, Any], deliver: Callable[[Msg, int, float], None]) -> None:
        """Pull from a consumer, until a message is lost on its way or the consumer is gone."""
        batch = consumer["config"].get("max_batch") or _MOST_MESSAGES  # the server's max_request_batch
        pull = json.dumps({"batch": batch, "max_bytes": self._pull_bytes, "expires": _SECOND}).encode()
        pull_subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._channel.stream}.{consumer['name']}"
        arrived: asyncio.Queue[Msg] = asyncio.Queue()
        subscription = await self._link.subscribe(self._link.client.new_inbox(), arrived.put)
        try:
            expected = 1
            while True:
                self._link.check()
                await self._link.client.publish(pull_subject, pull, reply=subscription.subject)
                for pending in range(batch, 0, -1):
                    raw = await _next(arrived)
                    if not raw.reply:
                        if not _nothing_was_lost(raw, pending):
                            return
                        break
                    words = raw.reply.split(".")  # $JS.ACK, with or without a domain and an account
                    sequence, number, nanoseconds = map(int, words[5:8] if len(words) == 9 else words[7:10])
                    if number != expected:
                        return
                    expected += 1
                    deliver(raw, sequence, nanoseconds / _SECOND)
        finally:
            with suppress(*CLIENT_ERRORS):
                await subscription.unsubscribe()


async def _next(arrived: asyncio.Queue[Msg]) -> Msg:
    """The next message or status. Only some versions of the server send one after a full batch, so that is skipped."""
    while True:
        if arrived.empty():
            async with asyncio.timeout(_PULL_PATIENCE_S):
                raw = await arrived.get()
        else:
            raw = arrived.get_nowait()
        if raw.reply or (raw.headers or {}).get("Nats-Pending-Messages") != "0":
            return raw


def _nothing_was_lost(status: Msg, pending: int) -> bool:
    """Whether a pull ended at one of its limits, and the broker too counts `pending` messages that it did not send.

    A gap in the sequence numbers cannot show the loss of the newest message, and a round may be waiting for that one.
    Raises RunError if the broker refused the pull.
    """
    headers = status.headers or {}
    description = headers.get("Description", "")
    if description in _REACHED_A_LIMIT:
        return headers.get("Nats-Pending-Messages") == str(pending)
    if description in _CONSUMER_IS_GONE or headers.get("Status") == _NO_RESPONDERS:
        return False
    raise RunError(f"the broker refused to deliver messages: {headers.get('Status')} {description}")
