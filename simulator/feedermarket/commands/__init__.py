"""The commands. Each imports what it needs when it is called, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.", show_default=False)]
ScenarioPath = Annotated[
    Path | None, typer.Argument(metavar="[SCENARIO.toml]", help="Without one, the default day.", show_default=False)
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be given many times.")
]
Listen = Annotated[
    str | None,
    typer.Option(metavar="[HOST:]PORT", help="Where the dashboard listens. By default 127.0.0.1:8050, or a free port."),
]
Participants = Annotated[
    list[str] | None,
    typer.Option("--participant", metavar="MODULE:CLASS", help="The code of one of the run's custom participants."),
]
