"""A service's connection to a NATS broker, through which it finds the current run."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

import nats.errors
from nats.aio.msg import Msg

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.interface import Bus, Connection
from feedermarket_services.transport.nats.address import Address, dotted
from feedermarket_services.transport.nats.bus import NatsBus
from feedermarket_services.transport.nats.limits import version_of
from feedermarket_services.transport.nats.link import CLIENT_ERRORS, REQUEST_TIMEOUT_S, RETRY_AFTER_S, Link
from feedermarket_services.transport.nats.login import open_link
from feedermarket_services.transport.nats.rights import OPEN_READERS, SERVER_INFO
from feedermarket_services.transport.subjects import Channel


class NatsConnection(Connection):
    def __init__(self, link: Link, address: Address, channel: str) -> None:
        super().__init__(channel)
        self.client, self._link, self._address, self._subjects = link.client, link, address, Channel(channel)

    def bus(self, run: str) -> Bus:
        one_filter = self._address.user in OPEN_READERS
        return NatsBus(self._link, Channel(self.channel, run), one_filter, self._address.replicas)

    async def announce(self, run: str) -> None:
        async def reply(request: Msg) -> None:
            with suppress(nats.errors.Error):
                await self.client.publish(request.reply, run.encode())

        await self._link.subscribe(self._subjects.common("which"), reply)

    async def current_run(self) -> str | None:
        with suppress(*CLIENT_ERRORS):
            return (await self.client.request(self._subjects.common("which"), timeout=1)).data.decode()
        self._link.check()
        return None

    async def wait_for_run(self) -> str:
        while not (run := await self.current_run()):
            await asyncio.sleep(RETRY_AFTER_S)
        return run

    async def stored_runs(self) -> list[str]:
        ask = partial(self._link.api, "STREAM.NAMES", {"subject": self._subjects.common(">")})
        answer = await self._link.with_retries(ask)
        prefix = self._subjects.stream
        return [name.removeprefix(prefix) for name in answer["streams"] or [] if name.startswith(prefix)]

    async def broker_program(self) -> dict[str, str]:
        """Our own broker has the hash and the source of its program as tags, which the recorder's login may ask for."""
        program = {"version": dotted(version_of(self.client))}
        if self._address.user == "recorder":
            with suppress(*CLIENT_ERRORS):
                answer = await self.client.request(SERVER_INFO, timeout=REQUEST_TIMEOUT_S)
                for tag in json.loads(answer.data)["server"].get("tags", []):
                    key, _, value = tag.partition(":")
                    if key in ("sha256", "source"):
                        program[key] = value
        return program

    async def wait_for_another_service(self, patience_s: float) -> None:
        """Wait until any message is sent on this channel."""
        heard: asyncio.Queue[Msg] = asyncio.Queue()
        subscription = await self._link.subscribe(self._subjects.common(">"), heard.put)
        try:
            async with asyncio.timeout(patience_s):
                while heard.empty():
                    self._link.check()
                    await asyncio.sleep(RETRY_AFTER_S)
        except TimeoutError:
            raise RunError(f"no other service has come to the channel {self.channel!r} for {patience_s:g} s.") from None
        with suppress(*CLIENT_ERRORS):
            await subscription.unsubscribe()


@asynccontextmanager
async def connect(address: Address, channel: str, service: str, patience_s: float) -> AsyncIterator[NatsConnection]:
    """Waits up to `patience_s` for a broker that is not up yet."""
    async with open_link(address, channel, service, patience_s) as link:
        yield NatsConnection(link, address, channel)
