"""Where the dashboard listens, and who may do what."""

import hmac
import ipaddress
import os
import re
import secrets
import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from feedermarket_core.base.errors import InputError

TOKEN_VARIABLE = "FEEDERMARKET_TOKEN"

_USUAL_PORT = 8050


@dataclass(frozen=True)
class Listener:
    host: str
    port: int
    token: str = field(default="", repr=False)

    @classmethod
    def at(cls, place: str | None) -> "Listener":
        """`place` is [HOST:]PORT. Without one, loopback on the usual port, or on any if that is taken."""
        if place is None:
            with suppress(InputError):
                return cls.at(str(_USUAL_PORT))
        found = re.fullmatch(r"(?:\[?([\w.:-]+?)\]?:)?([0-9]{1,5})", place or "0")
        if not found or int(found[2]) > 65535:
            raise InputError(f"--listen: {place!r} should be a port, or HOST:PORT.")
        host = found[1] or "127.0.0.1"
        with cls(host, int(found[2])).bind() as probe:
            return cls(host, probe.getsockname()[1], os.environ.get(TOKEN_VARIABLE) or secrets.token_urlsafe(18))

    def bind(self) -> socket.socket:
        try:
            return socket.create_server(
                (self.host, self.port), family=socket.AF_INET6 if ":" in self.host else socket.AF_INET
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(f"--listen: cannot listen on {self.host}:{self.port}: {cause}.") from None

    @property
    def url(self) -> str:
        """The address to open. Beyond loopback it has the token as a fragment, which browsers never send."""
        host = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(
            self.host, f"[{self.host}]" if ":" in self.host else self.host
        )
        return f"http://{host}:{self.port}/" + ("" if _is_loopback(self.host) else f"#token={self.token}")

    def may_read(self, headers: Mapping[str, str]) -> bool:
        """False for a public host name that is not ours, as a foreign page sends after DNS rebinding."""
        name = _host_name(headers)
        return bool(name) and (name == self.host.lower() or "." not in name or _address(name) is not None)

    def may_steer(self, headers: Mapping[str, str], client: str) -> bool:
        """True for a same-origin request that has the token, or that comes straight from this machine."""
        if "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host"):
            return False
        if hmac.compare_digest(headers.get("authorization", "").encode(), f"Bearer {self.token}".encode()):
            return True
        proxied = any(name in headers for name in ("forwarded", "x-forwarded-for"))
        return _is_loopback(client) and _is_loopback(_host_name(headers)) and not proxied


def _host_name(headers: Mapping[str, str]) -> str:
    with suppress(ValueError):
        return urlsplit(f"//{headers.get('host', '')}").hostname or ""
    return ""


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        return ipaddress.ip_address(name)
    return None


def _is_loopback(name: str) -> bool:
    return name == "localhost" or bool((address := _address(name)) and address.is_loopback)
