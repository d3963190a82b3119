"""Commands that start and resume runs."""

import re
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedermarket.commands import Listen, Overrides, Participants, RunPath, ScenarioPath
from feedermarket.commands.showing import serve_until_interrupted

if TYPE_CHECKING:
    from feedermarket.results import Run


def run(
    scenario: ScenarioPath = None,
    out: Annotated[Path | None, typer.Option(metavar="RUN", help="A new folder. By default, one under ./runs.")] = None,
    overrides: Overrides = None,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Serve the dashboard and the metrics.")] = False,
    listen: Listen = None,
    paused: Annotated[bool, typer.Option("--paused", help="Wait for Play or Step in the dashboard.")] = False,
) -> None:
    """Replay a scenario over the bus."""
    from feedermarket.launch.forking import fork_server

    # The services' libraries load on another core, while this process loads its own and reads the scenario.
    with nullcontext() if _may_run_in_memory(scenario, overrides or []) else fork_server():
        from feedermarket import runs
        from feedermarket_core.scenario.file import parse_overrides
        from feedermarket_services.dashboard.listener import Listener

        listener = Listener.at(listen) if dashboard or listen or paused else None
        built, folder = runs.prepare(scenario, out, parse_overrides(overrides or []))
        if listener:
            print(f"Dashboard: {listener.url}", file=sys.stderr, flush=True)
        _summarise(lambda: runs.finish(built, folder, True, listener, paused))
    if listener and sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
        serve_until_interrupted(folder.path, listener)


def _may_run_in_memory(scenario: Path | None, overrides: list[str]) -> bool:
    """A guess before the scenario is loaded. A wrong one costs a second, and changes nothing else."""
    lines = list(overrides)
    with suppress(OSError, ValueError):
        if scenario and scenario.is_file() and scenario.stat().st_size < 100_000:
            lines += scenario.read_text(errors="replace").splitlines()
    return any(re.match(r"[^#]*transport\W*memory", line) for line in lines)


def resume(path: RunPath, participants: Participants = None) -> None:
    """Finish an interrupted run."""
    from feedermarket import runs

    _summarise(lambda: runs.resume(path, participants=participants or [], progress=True))


def _summarise(start: Callable[[], "Run"]) -> None:
    from feedermarket_core.views.words import summary_text

    try:
        finished = start()
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        raise typer.Exit(130) from None
    print(summary_text(finished._folder))
