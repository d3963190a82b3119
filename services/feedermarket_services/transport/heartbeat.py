"""Heartbeats between services. Each carries an instance id, which changes on a restart, and on exit the reason."""

import asyncio
import secrets
from collections.abc import Callable

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.interface import Bus

BEAT_S = 0.5
GOODBYE = "goodbye"  # the exit reason of a service that has seen the run end
FAILED = "failed: "  # begins the exit reason of one that ends the run, but could not store that
ROLES = ("clock", "dnsp", "coordinator", "recorder")  # the round's deadline watches the workers instead


class Heartbeat:
    """Sends one service's heartbeats, and keeps track of the others'."""

    def __init__(self, bus: Bus, name: str) -> None:
        self._bus, self._name, self._instance_id = bus, name, secrets.token_hex(4)
        self._silent_s = dict.fromkeys(("broker", *ROLES), 0.0)
        self._instance_ids: dict[str, str] = {}
        self._failure: str | None = None
        self.exit_reasons: dict[str, str] = {}
        self.on_restart: Callable[[str], None] = lambda _: None

    def present(self) -> set[str]:
        """The other services that have not said goodbye."""
        known = {*ROLES, *self._instance_ids} - {self._name}
        return {name for name in known if self.exit_reasons.get(name) != GOODBYE}

    async def keep(self, patience_s: Callable[[], float]) -> None:
        """Beat until cancelled. Raises RunError once a service has failed, or it or the broker has gone silent.

        `patience_s()` is the longest silence. It is counted in this service's beats, so time in which it could not
        run itself does not count.
        """
        await self._bus.subscribe(self._bus.channel.heartbeat(), self._receive)
        while True:
            await self._beat(exit_reason="")
            await asyncio.sleep(BEAT_S)
            if self._failure:
                raise RunError(self._failure)
            for role in self._silent_s if self._bus.is_connected else ["broker"]:
                self._silent_s[role] += BEAT_S
                if self._silent_s[role] > patience_s():
                    raise RunError(f"the {role} has been silent for {patience_s():g} s.")

    async def stop(self, exit_reason: str) -> None:
        await self._beat(exit_reason[:1000])
        await self._bus.flush()

    async def _beat(self, exit_reason: str) -> None:
        if self._bus.is_connected:
            payload = f"{self._instance_id} {exit_reason}".encode(errors="replace")
            await self._bus.send(self._bus.channel.heartbeat(self._name), payload)

    async def _receive(self, subject: str, payload: bytes) -> None:
        name = subject.rpartition(".")[2]
        instance_id, _, exit_reason = payload.decode(errors="replace").partition(" ")
        self._silent_s["broker"] = 0.0
        if name in self._silent_s:
            self._silent_s[name] = 0.0
        if exit_reason.startswith(FAILED):
            self._failure = self._failure or exit_reason.removeprefix(FAILED)
        elif exit_reason:
            self.exit_reasons[name] = exit_reason
        if self._instance_ids.setdefault(name, instance_id) != instance_id:
            self._instance_ids[name] = instance_id
            self.on_restart(name)
