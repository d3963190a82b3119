"""The names of a run's stream and subjects. They are the same on every transport.

A subject is a list of words with dots between them. `*` stands for any one word, and `>` for all that follow.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

DEFAULT_CHANNEL = "main"

_PRIVATE_KINDS = ("offer", "standin", "state", "ledger")
_KINDS_OF_THE_WHOLE_RUN = ("setup", "control", "end")


@lru_cache(maxsize=200_000)
def token(name: str) -> str:
    """A user's name as one word of a subject. A dot, a star or a space would change the subject's meaning."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)


def for_any_sender(subject: str) -> str:
    """The subject with `*` in place of its last word, which names the sender."""
    return subject.rpartition(".")[0] + ".*"


@dataclass(frozen=True)
class Channel:
    """A run's namespace on a broker. Services are given its `name`, and ask the recorder for the current `run`."""

    name: str
    run: str = ""  # "ID-N": the run's id, and how many streams it has had

    @property
    def run_id(self) -> str:
        return self.run.partition("-")[0]

    @property
    def stream(self) -> str:
        return f"feedermarket-{self.name}-{self.run}"

    def common(self, *words: str) -> str:
        """A subject that stays the same from run to run."""
        return ".".join(("feedermarket", self.name, *words))

    def subject(self, *words: str) -> str:
        """A subject of this run."""
        return self.common(self.run, *words)

    def of_kind(self, kind: str, sender: str | None = None) -> str:
        """The subject of stored messages of one kind, from one sender or from all.

        Those of a round stand apart from those of the whole run, so that they can be trimmed.
        """
        access = "private" if kind in _PRIVATE_KINDS else "open"
        lifetime = "run" if kind in _KINDS_OF_THE_WHOLE_RUN else "round"
        return self.subject(access, lifetime, kind, token(sender) if sender else "*")

    def is_open(self, stored_subject: str) -> bool:
        return stored_subject.split(".")[-4] == "open"

    def is_of_a_round(self, stored_subject: str) -> bool:
        return stored_subject.split(".")[-3] == "round"

    def direct(self, receiver: str, sender: str | None = None) -> str:
        """The subject of requests and replies to `receiver`, from one sender or from all."""
        return self.subject("talk", token(receiver), token(sender) if sender else "*")

    def is_direct(self, subject: str) -> bool:
        return subject.startswith(self.subject("talk", ""))

    def heartbeat(self, service: str = "*") -> str:
        """The subject of the heartbeats of one service, or of all."""
        return self.subject("alive", service)

    def to_participant(self, participant: str) -> str:
        """The only subject that an external participant may read."""
        return self.common("to", token(participant))

    def from_participant(self, participant: str) -> str:
        """The only subject that an external participant may write."""
        return self.common("from", token(participant))
