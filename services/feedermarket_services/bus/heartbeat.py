"""Who is alive. Heartbeats are not stored: a beat is a word that is new with each start, and then any last words."""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import suppress

import nats.errors
from nats.aio.msg import Msg

from feedermarket_core.base.errors import RunError
from feedermarket_services.bus.connection import Bus

BEAT_S = 0.5
GOODBYE = "goodbye"
ROLES = ("clock", "dnsp", "coordinator", "recorder")  # workers are watched by the round's deadline


class Heartbeat:
    def __init__(self, bus: Bus, name: str) -> None:
        self._bus, self._name, self._life = bus, name, secrets.token_hex(4)
        self._silent_s = dict.fromkeys(("broker", *ROLES), 0.0)
        self._lives: dict[str, str] = {}
        self.last_words: dict[str, str] = {}
        self.on_restart: Callable[[str], None] = lambda _: None

    def present(self) -> set[str]:
        """The others that have not said goodbye."""
        return {name for name in (*ROLES, *self._lives) if self.last_words.get(name) != GOODBYE} - {self._name}

    async def keep(self, patience_s: Callable[[], float]) -> None:
        """Beat for ever, and give up on a service or a broker that stays silent."""
        client = self._bus.client
        await client.subscribe(self._bus.channel.subject("alive", "*"), cb=self._hear)
        while True:
            await self._beat("")
            await asyncio.sleep(BEAT_S)
            for role in self._silent_s if client.is_connected else ["broker"]:
                self._silent_s[role] += BEAT_S
                if self._silent_s[role] > patience_s():
                    raise RunError(f"the {role} has been silent for {patience_s():g} s.")

    async def stop(self, last_words: str) -> None:
        with suppress(nats.errors.Error, TimeoutError, OSError):
            await self._beat(last_words[:1000])
            await self._bus.client.flush(1)

    async def _beat(self, words: str) -> None:
        if self._bus.client.is_connected:
            subject = self._bus.channel.subject("alive", self._name)
            await self._bus.client.publish(subject, f"{self._life} {words}".encode(errors="replace"))

    async def _hear(self, beat: Msg) -> None:
        name, (life, _, words) = beat.subject.rpartition(".")[2], beat.data.decode(errors="replace").partition(" ")
        self._silent_s.update(dict.fromkeys({"broker", name} & self._silent_s.keys(), 0.0))
        if words:
            self.last_words[name] = words
        if self._lives.setdefault(name, life) != life:
            self._lives[name] = life
            self.on_restart(name)
