"""The check of a stored file's format, which it states as `NAME/VERSION`."""

from typing import Any

from feedermarket_core.base.errors import InputError


def check_format(found: Any, expected: str, source: str) -> None:
    """Raises InputError unless the format `found` in `source` is the `expected` one."""
    if found == expected:
        return
    name, _, version = str(found).partition("/")
    known_name, _, known_version = expected.partition("/")
    if name == known_name and version.isdecimal() and len(version) < 9 and int(version) > int(known_version):
        raise InputError(f"{source}: has the format {found}, which is newer than {expected}. Upgrade feedermarket.")
    has = "names no format" if found is None else f"has the format {str(found)[:60]!r}"
    raise InputError(f"{source}: {has}; expected format = {expected!r}.")
