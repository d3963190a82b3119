"""Commands that set up and start runs."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedermarket.commands import Overrides, RunPath, ScenarioPath
from feedermarket_core.errors import InputError

if TYPE_CHECKING:
    from feedermarket.results import Run


def run(
    scenario: ScenarioPath = None,
    out: Annotated[Path | None, typer.Option(metavar="RUN", help="A new folder. By default, one under ./runs.")] = None,
    overrides: Overrides = None,
) -> None:
    """Replay a scenario over the bus."""
    from feedermarket import runs
    from feedermarket_core.scenario.file import parse_overrides

    _summarise(lambda: runs.run(scenario, out=out, settings=parse_overrides(overrides or []), progress=True))


def resume(path: RunPath) -> None:
    """Finish an interrupted run."""
    from feedermarket import runs

    _summarise(lambda: runs.resume(path, progress=True))


def _summarise(start: Callable[[], "Run"]) -> None:
    from feedermarket.wording import summary_text

    try:
        finished = start()
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        raise typer.Exit(130) from None
    print(summary_text(finished._folder))


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("scenario.toml"), overrides: Overrides = None
) -> None:
    """Write a scenario file with every setting, its unit and its default."""
    from feedermarket_core.formats.files import write_text
    from feedermarket_core.scenario.file import load_scenario, parse_overrides, write_scenario

    if path.exists():
        raise InputError(f"{path}: already exists. Choose another name, or remove it.")
    write_text(path, write_scenario(load_scenario(None, parse_overrides(overrides or []))))
    print(f"Wrote {path}. Edit it, then: feedermarket run {path}")
