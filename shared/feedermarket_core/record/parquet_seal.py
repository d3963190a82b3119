"""The seal of a Parquet file: a CRC-32 of a label and of every other byte of the file, kept in the file's metadata.

Parquet's own checksums cover only the pages, and not the footer that says how to decode them. So the file is written
with `BLANK_SEAL` as metadata, and the digits are filled in afterwards. Any Parquet reader opens the result.
"""

import os
from typing import BinaryIO

from isal import isal_zlib

_PREFIX, _DIGITS = b"feedermarket-crc32:", 8
_CHUNK_BYTES = 1 << 20
_TRAILER_BYTES = 8  # the footer's length, and "PAR1"

BLANK_SEAL = {"seal": _PREFIX.decode() + "0" * _DIGITS}


def find_seal(file: BinaryIO) -> int | None:
    """The offset of the seal's digits, or None if the file's footer has no seal."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _TRAILER_BYTES, 0))
    footer_bytes = int.from_bytes(file.read(4), "little")
    if footer_bytes + _TRAILER_BYTES > size:
        return None
    start = file.seek(size - _TRAILER_BYTES - footer_bytes)
    found = file.read(footer_bytes).rfind(_PREFIX)
    return None if found < 0 else start + found + len(_PREFIX)


def fill_seal(file: BinaryIO, label: bytes) -> None:
    """Seals a file that was written with `BLANK_SEAL`."""
    offset = find_seal(file)
    assert offset is not None
    digits = _digits(file, offset, label)
    file.seek(offset)
    file.write(digits)


def seal_matches(file: BinaryIO, offset: int, label: bytes) -> bool:
    file.seek(offset)
    return file.read(_DIGITS) == _digits(file, offset, label)


def _digits(file: BinaryIO, offset: int, label: bytes) -> bytes:
    checksum = isal_zlib.crc32(label)
    file.seek(0)
    for start in range(0, offset, _CHUNK_BYTES):
        checksum = isal_zlib.crc32(file.read(min(_CHUNK_BYTES, offset - start)), checksum)
    file.seek(offset + _DIGITS)
    return b"%08x" % isal_zlib.crc32(file.read(), checksum)
