"""How a user's file is read, before any run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.views.inspection import inspection


def inspect(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    scenario: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Read a feeder, meter, fleet or price file, and return what `feedermarket inspect --json` prints.

    `kind` is "feeder", "meters", "fleet" or "prices", and is otherwise detected. A scenario file and `settings` say
    what the file leaves open, such as its unit. Raises InputError if the file cannot be read.
    """
    return inspection(Path(path), load_scenario(None if scenario is None else Path(scenario), settings or {}), kind)
