"""Where the broker is, and the names of a run's stream and subjects."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path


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


@lru_cache(maxsize=200_000)
def token(name: str) -> str:
    """A user's name as one word of a subject. A dot, a star or a space would change the subject's meaning."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)


@dataclass(frozen=True)
class Channel:
    """A run's corner of a broker. Runs with different names do not meet."""

    name: str

    @property
    def stream(self) -> str:
        return f"feedermarket-{self.name}"

    def subject(self, *words: str) -> str:
        return ".".join(("feedermarket", self.name, *words))

    @lru_cache(maxsize=400_000)  # noqa: B019 (a process has one channel)
    def of_kind(self, kind: str, sender: str | None = None) -> str:
        """Of one sender, or of all. Rounds stand apart from the setup and the end, so that they can be trimmed."""
        return self.subject("run" if kind in ("setup", "end") else "round", kind, token(sender) if sender else "*")
