"""The limits of a NATS server and of the account on it, which a run has to keep within."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Any

from nats.aio.client import Client

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.nats.address import OLDEST_VERSION, dotted
from feedermarket_services.transport.nats.link import CLIENT_ERRORS, Link

_SMALLEST_PAYLOAD, _LARGEST_PAYLOAD = 1 << 11, 1 << 20  # bytes. Larger messages would gain nothing
_PROBE_PATIENCE_S = 5
_STREAM_BYTES = 1 << 30  # where a stream has to state its size, and the account has no limit to take it from


def version_of(client: Client) -> tuple[int, ...]:
    version = client.connected_server_version
    return version.major, version.minor, version.patch


def check_server(client: Client) -> None:
    """Raises RunError if the server is too old, or allows only messages that are too small."""
    if (version := version_of(client)) < OLDEST_VERSION:
        raise RunError(f"the broker is nats-server {dotted(version)}, and {dotted(OLDEST_VERSION)} or later is needed.")
    if client.max_payload < _SMALLEST_PAYLOAD:
        raise RunError(f"the broker's max_payload is {client.max_payload:,}, and {_SMALLEST_PAYLOAD:,} is needed.")


async def find_max_payload(link: Link, unread_subject: str) -> tuple[int, bool]:
    """The size of the largest message that the server takes, and whether the client is still connected.

    An account can have a lower limit than the one that the server announces, and the client has no call that gives it.
    So we send ever larger messages. The server drops a client that passes the limit.
    """
    announced = min(link.client.max_payload, _LARGEST_PAYLOAD)
    accepted = _SMALLEST_PAYLOAD
    while accepted < announced:
        size = min(2 * accepted, announced)
        if not await _is_accepted(link, unread_subject, size):
            return accepted, False
        accepted = size
    return accepted, True


async def _is_accepted(link: Link, subject: str, size: int) -> bool:
    """Whether the server takes a message of this size, and keeps the connection."""
    client, reconnects = link.client, link.reconnects
    with suppress(*CLIENT_ERRORS):
        await client.publish(subject, bytes(size))
        flushing = asyncio.ensure_future(client.flush(_PROBE_PATIENCE_S))
        while client.is_connected and not flushing.done():
            await asyncio.wait([flushing], timeout=0.02)
        if flushing.done():
            flushing.result()  # raises if the server did not answer
            return client.is_connected and link.reconnects == reconnects
        flushing.cancel()
    return False


async def largest_stream_bytes(link: Link, replicas: int) -> int:
    """The largest size that the account lets a new stream state."""
    account: dict[str, Any] = await link.with_retries(partial(link.api, "INFO"))
    tier = account.get("tiers", {}).get(f"R{replicas}")
    usage, copies = (tier, 1) if tier else (account, replicas)  # a tier's limit counts one replica
    limits, sizes = usage["limits"], []
    if limits["storage_max_stream_bytes"] > 0:
        sizes.append(limits["storage_max_stream_bytes"])
    if limits["max_storage"] > 0:
        taken = max(usage["storage"], usage.get("reserved_storage", 0))
        sizes.append(max((limits["max_storage"] - taken) // copies, 1))
    return min(sizes, default=_STREAM_BYTES)
