"""Atomic writes: a file is either complete or not there."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from feedermarket_core.base.errors import RunError


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, which replaces `path` once the block has finished without an error."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        cure = " Free some space, and try again." if error.errno == errno.ENOSPC else ""
        raise RunError(f"{path} could not be written: {error.strerror or error}.{cure}") from None


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    with whole_file(path) as file:
        file.write(text.encode())
