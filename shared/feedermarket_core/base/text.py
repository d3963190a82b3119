"""Read a user's file as text, detecting its encoding and newlines."""

import codecs
import io
import re
from pathlib import Path

from feedermarket_core.base.errors import InputError, did_you_mean

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """A file's content. Raises InputError if it is missing, unreadable or larger than `most_bytes`."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            too_large = size > most_bytes
            # A read reserves all that it asks for, so the limit is asked for only where the size is unknown.
            data = b"" if too_large else file.read(size + 1)
            if len(data) > size:  # as from a pipe
                data += file.read(most_bytes + 1 - len(data))
    except FileNotFoundError:
        siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path}: no such file.{did_you_mean(path.name, siblings)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if too_large or len(data) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes / 1e6:g} MB.")
    return data


def decode(data: bytes, source: str) -> str:
    """Decode bytes to text with Unix newlines.

    A byte-order mark gives the encoding. Without one, it is UTF-16 if one of the first two bytes is zero, else UTF-8 if
    that is valid, else Windows-1252.
    """
    return decode_and_note(data, source)[0]


def decode_and_note(data: bytes, source: str) -> tuple[str, str]:
    """As `decode`, with a sentence for the user if the encoding had to be assumed."""
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    note = ""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(data) if encoding.startswith("utf-8") and 0 not in data else "\0"
        note = f"{source} is not UTF-8, and is read as Windows-1252. If names look wrong, save it as UTF-8."
    if 0 < text.count("\0") < len(text) / 10 and not re.search("[\x01-\x08]", text):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source} line {line}: has a NUL byte, which may have cut a value. Remove it.")
    if "\0" in text:
        raise InputError(f"{source}: not a text file. Save it as UTF-8.")
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True), note


def _decode_legacy(data: bytes) -> str:
    """Decode bytes that are not valid UTF-8 as Windows-1252.

    If most of the non-ASCII text is valid UTF-8, only the invalid bytes are decoded that way. Otherwise one stray byte
    would change the spelling of every other name in the file.
    """
    valid = data.decode("utf-8-sig", "ignore")
    invalid_bytes = len(data.removeprefix(codecs.BOM_UTF8)) - len(valid.encode())
    continuation_bytes = len(valid.encode()) - len(valid)
    if invalid_bytes > continuation_bytes and not data.startswith(codecs.BOM_UTF8):
        return data.decode("cp1252", "replace")
    escaped = data.decode("utf-8-sig", "surrogateescape")
    return escaped.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})


def read_text(path: Path, most_bytes: int) -> str:
    """A file's text, by `read_bytes` and `decode`."""
    return decode(read_bytes(path, most_bytes), str(path))
