"""Where a NATS broker is, how to log in to it, and what a limited user may do there."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_text
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_services.transport.subjects import Channel

LIMITED_USERS = ("coordinator", "dnsp")  # they may read only what is open
PASSWORD_VARIABLE = "FEEDERMARKET_PASSWORD"


@dataclass(frozen=True)
class Address:
    """A broker's servers, with the credentials for them."""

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
        """The address of the broker at `bus.url`."""
        if bus.url is None:
            raise InputError("bus.url: is not set. Name the broker, as --set bus.url=nats://HOST:4222.")
        files = {name: path for name, path in bus if isinstance(path, Path)}
        if missing := [f"bus.{name}: {path} is not a file." for name, path in files.items() if not path.is_file()]:
            raise InputError(*missing)
        named = [server.strip() for server in bus.url.split(",")]
        urls = [urlsplit(server if "://" in server else f"nats://{server}") for server in named]
        password = os.environ.get(PASSWORD_VARIABLE)
        if urls[0].password:
            password = unquote(urls[0].password)
        if path := files.pop("password_file", None):
            password = read_text(path, 10_000).strip()
        servers = tuple(f"{url.scheme}://{url.netloc.rpartition('@')[2]}" for url in urls)
        user = bus.user or unquote(urls[0].username or "") or None
        return cls(servers, user, password, replicas=bus.replicas, **files)


def inbox_of(user: str) -> str:
    """The prefix of a limited user's reply subjects. Under the usual prefix, it could read everyone's replies."""
    return f"_INBOX_{user}"


def limited_rights(name: str, user: str) -> dict[str, dict[str, list[str]]]:
    """A limited user's permissions on the channel `name`, as a NATS server's configuration states them."""
    channel = Channel(name, "*")
    both = [channel.heartbeat()]
    reading = [f"$JS.API.CONSUMER.CREATE.*.*.{channel.subject('open', '>')}", "$JS.API.CONSUMER.MSG.NEXT.*.*"]
    writing = [channel.subject("open", "round", ">"), channel.of_kind("end"), channel.subject("talk", "*", user)]
    return {
        "publish": {"allow": [*both, *reading, *writing, channel.common("which")]},
        "subscribe": {"allow": [*both, f"{inbox_of(user)}.>", channel.direct(user)]},
    }
