"""The record of the broker programs that a run has used, in `brokers.json` in its folder."""

import json
from contextlib import suppress
from pathlib import Path

from feedermarket_core.base.files import write_text


def record_broker(folder: Path, broker: dict[str, str]) -> None:
    """Add a broker, unless it is listed. A run that is resumed may have had several."""
    path, brokers = folder / "brokers.json", []
    with suppress(OSError, ValueError, RecursionError):  # no result depends on the file, so a damaged one is replaced
        stored = json.loads(path.read_bytes())
        brokers = stored if isinstance(stored, list) else []
    if broker not in brokers:
        write_text(path, json.dumps([*brokers, broker], indent=2) + "\n")
