"""The memory transport as a real network and broker may treat it: slow, lossy, and with services that die."""

import asyncio
from collections import Counter
from dataclasses import replace

from feedermarket_core.protocol.codec import decode
from feedermarket_services.tasks import first_of
from feedermarket_services.transport.memory import MemoryBus, MemoryConnection, Packet
from tests.services.in_memory import message_in
from tests.simulation.faults import Point

_LATENCY_S = 0.002
_RESEND_AFTER_S = 3.0
_HEARTBEATS_LOST = 0.05


class Network:
    """Carries packets between the services and the broker, and strikes with the faults of a plan."""

    def __init__(self, rng, plan, is_silenced, kill):
        """`is_silenced(message)` tells what never arrives. `kill(fault)` carries out a restart, if it is allowed."""
        self.rng, self._plan, self._is_silenced, self._kill = rng, plan, is_silenced, kill
        self.passes = Counter()
        self.trace = []  # all that happened, with its time
        self.struck = []  # the faults that took place
        self._in_flight, self._arrival = set(), asyncio.Event()

    def latency_s(self):
        return self.rng.uniform(0, _LATENCY_S)

    def fault_at(self, point):
        """The fault that strikes on this pass of a point, if any. A kill takes place here and now."""
        fault = self._plan.get((point, self.passes[point]))
        self.passes[point] += 1
        if fault and fault.name in ("restart", "power cut") and not self._kill(fault):
            fault = None
        self.trace.append((asyncio.get_running_loop().time(), point, fault))
        if fault and fault.name != "restart after":
            self.struck.append(fault.name)
        return fault

    def send(self, broker, service, packet):
        """Put a packet on its way, where it stays even if its sender dies. Returns the task that carries it."""
        task = asyncio.create_task(self._carry(broker, service, packet))
        self._in_flight.add(task)
        task.add_done_callback(self._in_flight.discard)
        return task

    async def _carry(self, broker, service, packet):
        message, is_stored = message_in(packet), packet.message_id is not None
        if message is None:
            if self.rng.random() > _HEARTBEATS_LOST:
                await broker.deliver(packet)
            return
        if self._is_silenced(message):
            return
        fault = self.fault_at(Point(service, "store" if is_stored else "send", message.kind, message.step))
        name = fault.name if fault else None
        if name == "restart" and fault.victim == service and self.rng.random() < 0.5:
            return  # it died before the packet had left
        if name == "drop":
            if not is_stored:
                return
            await asyncio.sleep(_RESEND_AFTER_S)
        if name == "delay":
            await asyncio.sleep(fault.seconds)
        if name == "reorder":
            await first_of(self._overtaken_by(self.rng.randint(1, 20)), asyncio.sleep(0.5))
        await self._deliver(broker, packet, self.latency_s())
        if name == "repeat":
            if is_stored and self.rng.random() < 0.5:  # the broker has forgotten the id, as after a restart
                packet = replace(packet, message_id=f"{packet.message_id}/again")
            self._in_flight.add(asyncio.create_task(self._deliver(broker, packet, fault.seconds)))
        if name == "restart after" and self._kill(fault):
            self.struck.append("restart")

    async def _deliver(self, broker, packet, after_s):
        await asyncio.sleep(after_s)
        if packet.message_id is None or packet.run in broker.streams:
            await broker.deliver(packet)
        self._arrival.set()

    async def _overtaken_by(self, packets):
        for _ in range(packets):
            self._arrival.clear()
            await self._arrival.wait()


class FaultyConnection(MemoryConnection):
    """The connection of one life of a service."""

    def __init__(self, broker, network, service):
        super().__init__(broker)
        self.network, self.service, self.is_dead = network, service, False

    def bus(self, run):
        return _FaultyBus(self._broker, self, run)

    async def pass_point(self, action, kind="", step=0):
        """Returns whether the service was held up there."""
        self.check_alive()
        fault = self.network.fault_at(Point(self.service, action, kind, step))
        self.check_alive()
        if fault and fault.name == "delay":
            await asyncio.sleep(fault.seconds)
            return True
        return False

    def check_alive(self):
        """A process that was killed does nothing more, but a task that was cancelled would still clean up."""
        if self.is_dead:
            raise asyncio.CancelledError


class _FaultyBus(MemoryBus):
    async def _store(self, subject, message_id, payload):
        await asyncio.shield(self._send(Packet(self._run, subject, payload, message_id)))

    async def send(self, subject, payload):
        self._send(Packet(self._run, subject, payload))

    def _send(self, packet):
        self._connection.check_alive()
        return self._connection.network.send(self._broker, self._connection.service, packet)

    async def follow(self, subjects, receive, skip=None):
        arrived = asyncio.Queue()
        await first_of(super().follow(subjects, arrived.put_nowait), self._read(arrived, receive))

    async def _read(self, arrived, receive):
        """A reader keeps the stream's order. One that falls behind misses what is trimmed meanwhile."""
        stream, has_lagged = self._broker.stream_of(self._run), False
        while True:
            delivery = await arrived.get()
            await asyncio.sleep(self._connection.network.latency_s() / 10)
            message = delivery.checked or decode(delivery.payload, None)
            has_lagged |= await self._connection.pass_point("read", message.kind, message.step)
            if not has_lagged or any(kept is delivery for kept in stream.messages.values()):
                receive(delivery)

    async def last(self, subject):
        await self._connection.pass_point("last", subject.split(".")[-2])
        return await super().last(subject)

    async def create_stream(self):
        await super().create_stream()
        await self._connection.pass_point("create")

    async def trim_before(self, sequence):
        await self._connection.pass_point("trim")
        await super().trim_before(sequence)

    async def remove_stream(self):
        await super().remove_stream()
        await self._connection.pass_point("remove")
