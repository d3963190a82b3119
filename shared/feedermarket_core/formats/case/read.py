"""Reads a case file."""

import io
import json
from collections import Counter
from pathlib import Path
from typing import Any

from isal import igzip, isal_zlib

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_bytes
from feedermarket_core.base.validation import pasting_hint, text_of, validate
from feedermarket_core.formats.case.fields import FORMAT
from feedermarket_core.formats.case.model import Case
from feedermarket_core.formats.versions import check_format


def read_case(path: Path) -> Case:
    """Reads and validates a case file, which may be gzipped."""
    data = read_bytes(path, limits.CASE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data, path)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{path}: the key {key!r} stands twice in one object.")
        return table

    text = text_of(data, str(path))
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        place = f"{path} line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: not JSON: {error.msg}.{_json_hint(error)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not a case: it is nested too deeply, or holds an endless number.") from None
    check_format(content.get("format") if isinstance(content, dict) else None, FORMAT, str(path))
    return validate(Case, content, str(path))


def _unzipped(data: bytes, path: Path) -> bytes:
    """Decompresses gzip data. Its size is checked first, so that too large a file is never held in memory."""
    try:
        with igzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            if file.seek(limits.CASE_BYTES + 1) > limits.CASE_BYTES:
                raise InputError(f"{path}: unzips to more than the limit of {limits.CASE_BYTES / 1e6:g} MB.")
        return igzip.decompress(data)
    except (OSError, EOFError, isal_zlib.error) as error:  # type: ignore[misc]
        raise InputError(f"{path}: the gzip file is damaged: {error}.") from None


def _json_hint(error: json.JSONDecodeError) -> str:
    """A sentence on the likely cause of a JSON syntax error, or nothing."""
    before, rest = error.doc[: error.pos], error.doc[error.pos : error.pos + 200]
    if rest.startswith(("//", "/*", "#")):
        return " JSON has no comments."
    if rest.startswith(("}", "]")) and before.rstrip().endswith(","):
        return " Remove the comma before the closing bracket."
    return pasting_hint(rest, 1)
