"""Connecting to a NATS broker, and finding the current run on it."""

import asyncio
import json
import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.errors import APIError, ServiceUnavailableError

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.interface import Bus, Connection
from feedermarket_services.transport.nats.address import Address, inbox_of
from feedermarket_services.transport.nats.bus import NatsBus
from feedermarket_services.transport.nats.retry import REQUEST_TIMEOUT_S, RETRY_AFTER_S, TRANSIENT_ERRORS, with_retries
from feedermarket_services.transport.subjects import Channel

logger = logging.getLogger(__name__)


class NatsConnection(Connection):
    def __init__(self, client: Client, address: Address, channel: str) -> None:
        super().__init__(channel)
        self.client, self._address, self._subjects = client, address, Channel(channel)

    def bus(self, run: str) -> Bus:
        return NatsBus(self.client, Channel(self.channel, run), self._address.is_limited, self._address.replicas)

    async def announce(self, run: str) -> None:
        async def reply(request: Msg) -> None:
            with suppress(nats.errors.Error):
                await self.client.publish(request.reply, run.encode())

        await self.client.subscribe(self._subjects.common("which"), cb=reply)

    async def current_run(self) -> str | None:
        with suppress(nats.errors.Error, TimeoutError):
            return (await self.client.request(self._subjects.common("which"), timeout=1)).data.decode()
        return None

    async def wait_for_run(self) -> str:
        while not (run := await self.current_run()):
            await asyncio.sleep(RETRY_AFTER_S)
        return run

    async def stored_runs(self) -> list[str]:
        names, prefix = await with_retries(self.client, self._stream_names), self._subjects.stream
        return [name.removeprefix(prefix) for name in names if name.startswith(prefix)]

    async def wait_for_another_service(self, patience_s: float) -> None:
        """Wait until any message is sent on this channel."""
        anything = await self.client.subscribe(self._subjects.common(">"))
        try:
            await anything.next_msg(patience_s)
        except TimeoutError:
            raise RunError(f"no other service has come to the channel {self.channel!r} for {patience_s:g} s.") from None
        await anything.unsubscribe()

    async def _stream_names(self) -> list[str]:
        """The streams with subjects on this channel. The client's call for this gives only the first of them."""
        query = json.dumps({"subject": self._subjects.common(">")}).encode()
        try:
            reply = json.loads((await self.client.request("$JS.API.STREAM.NAMES", query, REQUEST_TIMEOUT_S)).data)
        except nats.errors.NoRespondersError:
            raise ServiceUnavailableError from None
        if "error" in reply:
            raise APIError.from_error(reply["error"])
        return reply["streams"] or []


@asynccontextmanager
async def connect(address: Address, channel: str, service: str, patience_s: float) -> AsyncIterator[NatsConnection]:
    """Waits for a broker that is not up yet. Once connected, the client reconnects for ever."""
    client, last_error = Client(), "it did not answer"
    # The first refusal is kept, since the broker then drops the connection, which is an error that says less.
    refusal: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    async def on_error(error: Exception) -> None:
        nonlocal last_error
        if (text := str(error) or type(error).__name__) != last_error:
            logger.info("broker: %s", text)
        last_error = text
        if not refusal.done() and (isinstance(error, ssl.SSLError) or "authorization" in text.lower()):
            refusal.set_result(text)

    connecting = asyncio.ensure_future(
        client.connect(
            list(address.servers),
            name=service,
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
    try:
        await asyncio.wait([connecting, refusal], timeout=patience_s, return_when=asyncio.FIRST_COMPLETED)
        if not connecting.done() or connecting.exception():
            cause = connecting.exception() if connecting.done() else last_error
            if refusal.done():
                cause = refusal.result()
            raise RunError(f"cannot connect to the broker at {', '.join(address.servers)}: {cause}")
        yield NatsConnection(client, address, channel)
    finally:
        connecting.cancel()
        refusal.cancel()
        with suppress(*TRANSIENT_ERRORS):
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
