"""Where the broker is, and the names of a run's stream and subjects."""

import os
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_text
from feedermarket_core.scenario.settings.bus import BusSettings

USUAL_CHANNEL = "main"
LIMITED_USERS = ("coordinator", "dnsp")  # they may read only what is open
PASSWORD_VARIABLE = "FEEDERMARKET_PASSWORD"


@dataclass(frozen=True)
class Address:
    servers: tuple[str, ...]
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    credentials_file: Path | None = None
    tls_ca_file: Path | None = None
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    replicas: int = 1

    @property
    def is_limited(self) -> bool:
        return self.user in LIMITED_USERS

    @classmethod
    def of(cls, bus: BusSettings) -> "Address":
        """Of the broker at `bus.url`."""
        if bus.url is None:
            raise InputError("bus.url: is not set. Name the broker, as --set bus.url=nats://HOST:4222.")
        files = {name: path for name, path in bus if isinstance(path, Path)}
        if missing := [f"bus.{name}: {path} is not a file." for name, path in files.items() if not path.is_file()]:
            raise InputError(*missing)
        urls = [urlsplit(own.strip() if "://" in own else f"nats://{own.strip()}") for own in bus.url.split(",")]
        password = os.environ.get(PASSWORD_VARIABLE)
        if urls[0].password:
            password = unquote(urls[0].password)
        if path := files.pop("password_file", None):
            password = read_text(path, 10_000).strip()
        servers = tuple(f"{url.scheme}://{url.netloc.rpartition('@')[2]}" for url in urls)
        user = bus.user or unquote(urls[0].username or "") or None
        return cls(servers, user, password, replicas=bus.replicas, **files)


@lru_cache(maxsize=200_000)
def token(name: str) -> str:
    """A user's name as one word of a subject. A dot, a star or a space would change the subject's meaning."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)


@dataclass(frozen=True)
class Channel:
    """A run's corner of a broker. Services are given its `name`, and learn from the recorder which `run` is on."""

    name: str
    run: str = ""  # the run's id, and how many streams it has had

    @property
    def stream(self) -> str:
        return f"feedermarket-{self.name}-{self.run}"

    def common(self, *words: str) -> str:
        """A subject that stays the same from run to run."""
        return ".".join(("feedermarket", self.name, *words))

    def subject(self, *words: str) -> str:
        return self.common(self.run, *words)

    @lru_cache(maxsize=400_000)  # noqa: B019 (a process has one channel)
    def of_kind(self, kind: str, sender: str | None = None) -> str:
        """Of one sender, or of all. Rounds stand apart from what holds for the run, so that they can be trimmed."""
        return self.subject(
            "private" if kind in ("offer", "standin", "state") else "open",
            "run" if kind in ("setup", "control", "end") else "round",
            kind,
            token(sender) if sender else "*",
        )

    def talk(self, receiver: str, sender: str | None = None) -> str:
        """Of the iterations of private clearing, which are not stored."""
        return self.subject("talk", token(receiver), token(sender) if sender else "*")

    def to_and_from(self, participant: str) -> tuple[str, str]:
        """The only subjects that an outside participant may read, and write."""
        return self.common("to", token(participant)), self.common("from", token(participant))


def inbox_of(user: str) -> str:
    """Where a limited user's replies go. In the usual inbox, it could read everyone's."""
    return f"_INBOX_{user}"


def limited_rights(name: str, user: str) -> dict[str, dict[str, list[str]]]:
    """A limited user's permissions on the channel `name`, as a NATS server's configuration states them."""
    channel = Channel(name, "*")
    both = [channel.subject("alive", "*")]
    reading = [f"$JS.API.CONSUMER.CREATE.*.*.{channel.subject('open', '>')}", "$JS.API.CONSUMER.MSG.NEXT.*.*"]
    writing = [channel.subject("open", "round", ">"), channel.of_kind("end"), channel.subject("talk", "*", user)]
    return {
        "publish": {"allow": [*both, *reading, *writing, channel.common("which")]},
        "subscribe": {"allow": [*both, f"{inbox_of(user)}.>", channel.talk(user)]},
    }
