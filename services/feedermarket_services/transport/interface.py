"""What services need from a transport.

A run has one stream of stored messages, in one order for all readers. Beside it there are messages that are not
stored, which reach only those who are subscribed, and may be lost. A subject that is read or subscribed to may end in
`*`, for any sender.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from feedermarket_core.protocol.messages.base import Message
from feedermarket_services.transport.subjects import Channel, token

Handler = Callable[[str, bytes], Awaitable[None]]  # is given the subject and the payload
Unsubscribe = Callable[[], Awaitable[None]]
Skip = Callable[[int], None]  # is given a position in the stream


@dataclass(slots=True)
class Delivery:
    """A stored message, as a reader gets it."""

    subject: str
    payload: bytes
    sequence: int  # its position in the stream, from 1
    at: float  # when it was stored, in seconds since 1970
    checked: Message | None = field(default=None, compare=False)  # once a reader has decoded and checked it


class Bus(ABC):
    """One service's access to one run."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel

    @property
    @abstractmethod
    def is_connected(self) -> bool:
        """Whether the broker can be reached now."""

    @abstractmethod
    async def wait_connected(self, seconds: float) -> None:
        """Sleep for a deadline. Only time counts in which the other side was able to answer."""

    # Stored messages

    async def publish(self, message: Message, payload: bytes | None = None) -> None:
        """Store a message. Its id follows from its key, so publishing it again is harmless.

        `payload` is the message's encoding, where that is already known.
        """
        subject = self.channel.of_kind(message.kind, message.sender)
        message_id = f"{self.channel.run}/{message.step}/{message.attempt}/{message.kind}/{token(message.sender)}"
        await self._store(subject, message_id, payload or message.encode())

    @abstractmethod
    async def _store(self, subject: str, message_id: str, payload: bytes) -> None:
        """Return once the stream holds a message with this id."""

    @abstractmethod
    async def follow(
        self, subjects: Sequence[str], receive: Callable[[Delivery], None], skip: Skip | None = None
    ) -> None:
        """Pass every stored message on `subjects` to `receive`, in order from the oldest, until cancelled.

        `skip` is told of a position that holds only a part of a long message, whose other parts may never come.

        Raises RunError if the broker refuses the service anything, even in another call. Every service follows the
        stream for its whole life, so no refusal goes unnoticed.
        """

    @abstractmethod
    async def last(self, subject: str) -> Delivery | None:
        """The newest stored message on `subject`. The payload of a very long one may be only its end."""

    async def last_sequence(self, subject: str) -> int:
        """The position of the newest stored message on `subject`, or zero if there is none."""
        last = await self.last(subject)
        return last.sequence if last else 0

    # Messages that are not stored

    @abstractmethod
    async def send(self, subject: str, payload: bytes) -> None:
        """Send to whoever is subscribed now. A loss raises no error."""

    @abstractmethod
    async def subscribe(self, subject: str, handler: Handler, most_pending: int | None = None) -> Unsubscribe:
        """Pass what is sent on `subject` to `handler`, one message at a time, for as long as the connection lasts.

        While `most_pending` messages wait for the handler, further ones are dropped.
        """

    @abstractmethod
    async def flush(self) -> None:
        """Give what was sent the time to leave, before this service exits."""

    # For the recorder, which owns the stream

    @abstractmethod
    async def create_stream(self) -> None:
        """Create the run's stream, which is empty."""

    @abstractmethod
    async def trim_before(self, sequence: int) -> None:
        """Remove the rounds' messages before this position. The setup, the controls and the end stay."""

    @abstractmethod
    async def remove_stream(self) -> None:
        """Remove the run's stream, if it exists."""


class Connection(ABC):
    """One service's connection to a channel of a broker, through which it finds a run.

    Services start in any order, and ask the recorder which run is current. A pointer that the broker stored would still
    name the last run while the next one starts.
    """

    def __init__(self, channel: str) -> None:
        self.channel = channel

    @abstractmethod
    def bus(self, run: str) -> Bus:
        """Access to a run on this channel, which is named as in `Channel.run`."""

    @abstractmethod
    async def announce(self, run: str) -> None:
        """Tell all who ask that `run` is current, for as long as this connection lasts."""

    @abstractmethod
    async def current_run(self) -> str | None:
        """The run that a recorder announces now, if any."""

    @abstractmethod
    async def wait_for_run(self) -> str:
        """The current run, as soon as a recorder announces one."""

    @abstractmethod
    async def stored_runs(self) -> list[str]:
        """The runs that have a stream on this channel."""

    async def broker_program(self) -> dict[str, str] | None:
        """The version of the broker's program and, if known, its hash and source. None if there is no such program."""
        return None
