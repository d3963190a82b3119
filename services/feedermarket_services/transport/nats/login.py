"""Connecting to a NATS broker, and logging in to it."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from nats.aio.client import RawCredentials

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.nats import limits
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.nats.link import CLIENT_ERRORS, RETRY_AFTER_S, Link
from feedermarket_services.transport.nats.rights import inbox_of
from feedermarket_services.transport.subjects import Channel


@asynccontextmanager
async def open_link(address: Address, channel: str, service: str, patience_s: float) -> AsyncIterator[Link]:
    """A link to a broker that is fit for a run. It waits for one that is not up yet, and then reconnects for ever."""
    async with _logged_in(address, service, patience_s) as link:
        limits.check_server(link.client)
        unread_subject = Channel(channel, "none").heartbeat(service)  # every role may send its heartbeats
        max_payload, is_connected = await limits.find_max_payload(link, unread_subject)
        if is_connected:
            link.max_payload = max_payload
            yield link
            return
    async with _logged_in(address, service, patience_s) as link:
        link.max_payload = max_payload
        yield link


@asynccontextmanager
async def _logged_in(address: Address, service: str, patience_s: float) -> AsyncIterator[Link]:
    link = Link(service)
    connecting = asyncio.ensure_future(
        link.client.connect(
            list(address.servers),
            name=service,
            user=address.user if address.password else None,
            password=address.password,
            token=None if address.password else address.user,  # as in nats://TOKEN@HOST
            user_credentials=RawCredentials(address.credentials) if address.credentials else None,
            tls=_tls(address),
            inbox_prefix=inbox_of(address.user),
            error_cb=link.on_error,
            reconnected_cb=link.on_login,
            max_reconnect_attempts=-1,
            reconnect_time_wait=0.2,  # type: ignore[arg-type]
            ping_interval=2,  # a cut cable closes no socket
            max_outstanding_pings=3,
        )
    )
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not (connecting.done() or link.refusal):
                    await asyncio.wait([connecting], timeout=RETRY_AFTER_S)
        if not connecting.done() or connecting.exception():
            cause = connecting.exception() if connecting.done() else link.refusal or link.last_error
            raise RunError(f"cannot connect to the broker at {', '.join(address.servers)}: {cause}")
        await link.on_login()
        yield link
    finally:
        connecting.cancel()
        with suppress(*CLIENT_ERRORS):
            async with asyncio.timeout(2):
                await link.client.close()


def _tls(address: Address) -> ssl.SSLContext | None:
    if not (address.tls_ca_file or address.tls_cert_file or address.servers[0].startswith("tls:")):
        return None
    try:
        context = ssl.create_default_context(cafile=address.tls_ca_file)
        if address.tls_cert_file:
            # Without a password, OpenSSL would ask for that of an encrypted key on the terminal.
            context.load_cert_chain(address.tls_cert_file, address.tls_key_file, password="")
    except OSError as error:
        raise RunError(f"the TLS files cannot be loaded: {error}") from None
    return context
