"""The command that shows how a user's file is read, before any run."""

import json
from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import Overrides


def inspect(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="A feeder, meter, fleet or price file.", show_default=False)
    ],
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object.")] = False,
    overrides: Overrides = None,
    phases: Annotated[
        str | None,
        typer.Option(metavar="auto|each|balanced", help="The network model of a feeder, as feeder.phases sets it."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(metavar="feeder|meters|fleet|prices", help="What the file holds. Unset, it is detected."),
    ] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A scenario whose settings say how to read the file.")
    ] = None,
) -> None:
    """Say how a file is read."""
    from feedermarket import inputs
    from feedermarket_core.scenario.file import parse_overrides
    from feedermarket_core.views.inspection import inspection_text

    settings = parse_overrides(overrides or [])
    if phases is not None:
        settings["feeder.phases"] = phases
    found = inputs.inspect(path, kind=kind, scenario=scenario, settings=settings)
    print(json.dumps(found, indent=2, allow_nan=False) if as_json else inspection_text(path, found))
