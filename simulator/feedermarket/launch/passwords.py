"""The embedded broker's passwords: one main password, and one derived from it for each role and participant."""

import hmac
import secrets
from pathlib import Path

from feedermarket_core.base.text import read_text


def write_private(path: Path, text: str, mode: int = 0o600) -> None:
    """Write a file that has this mode from its first moment. By default only its owner can read it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    partial.touch(mode=mode)
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)


def write_password(path: Path, password: str) -> None:
    """Write a password that the file's group may read too, since a service may run as another user."""
    write_private(path, password, 0o640)


def kept_password(path: Path) -> str:
    """The password in `path`, generated on first use."""
    if not path.exists():
        write_password(path, secrets.token_hex(24))
    return read_text(path, 10_000).strip()


def password_of(user: str, main_password: str) -> str:
    """The password of a role or of an external participant. No other password can be derived from it."""
    return hmac.new(main_password.encode(), user.encode(), "sha256").hexdigest()
