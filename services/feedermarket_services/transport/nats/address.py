"""Where a NATS broker is, how to log in to it, and how new it has to be."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_text
from feedermarket_core.scenario.settings.bus import BusSettings

PASSWORD_VARIABLE = "FEEDERMARKET_PASSWORD"
OLDEST_VERSION = (2, 10)  # of the server: the first whose consumers take several filters

_MOST_CREDENTIAL_BYTES = 1_000_000
_CREDENTIAL_BLOCKS = {"NATS USER JWT": r"[\w-]+\.[\w-]+\.[\w-]+", "USER NKEY SEED": "SU[A-Z2-7]{56}"}


@dataclass(frozen=True)
class Address:
    """A broker's servers, with the credentials for them."""

    servers: tuple[str, ...]
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    credentials: str | None = field(default=None, repr=False)  # the text of a .creds file
    tls_ca_file: Path | None = None
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    replicas: int = 1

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
        if bus.password_file:
            password = read_text(bus.password_file, 10_000).strip()
        credentials = _read_credentials(bus.credentials_file) if bus.credentials_file else None
        servers = tuple(f"{url.scheme}://{url.netloc.rpartition('@')[2]}" for url in urls)
        user = bus.user or unquote(urls[0].username or "") or None
        return cls(
            servers, user, password, credentials, bus.tls_ca_file, bus.tls_cert_file, bus.tls_key_file, bus.replicas
        )


def dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _read_credentials(path: Path) -> str:
    """A .creds file in its plain form. The client misreads Windows line ends, and loops for ever on another file."""
    text, blocks = read_text(path, _MOST_CREDENTIAL_BYTES), []
    for title, pattern in _CREDENTIAL_BLOCKS.items():
        if not (found := re.search(rf"BEGIN {title}-+\s+({pattern})\s+-+END", text)):
            raise InputError(f"bus.credentials_file: {path} is not a NATS .creds file: it has no valid {title} block.")
        blocks.append(f"-----BEGIN {title}-----\n{found[1]}\n------END {title}------\n")
    return "\n".join(blocks)
