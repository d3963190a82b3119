"""Start, resume and open runs."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feedermarket.launch.broker import check_broker
from feedermarket.results import Run
from feedermarket_core.base.errors import InputError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.custom_participants import with_trusted_code
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.dashboard.listener import Listener

PathLike = str | os.PathLike[str]


def run(
    scenario: PathLike | None = None,
    *,
    out: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Run:
    """Replay a scenario file, by default the default day, and return the finished run.

    `settings` override the file's by their dotted names, as in {"fleet.aggregators": 30}. `out` must be new or empty,
    and defaults to a new folder under `runs`. Raises InputError before anything starts, or RunError later.
    """
    return finish(*prepare(scenario, out, settings or {}), progress)


def resume(path: PathLike, *, participants: Sequence[str] = (), progress: bool = False) -> Run:
    """Finish an interrupted run. Raises InputError if its inputs have changed, or if it is still going.

    `participants` must name the code of the run's custom participants, each as "MODULE:CLASS".
    """
    folder = RunFolder(Path(path))
    if folder.is_complete():
        return Run(folder.path)
    return finish(rebuild_scenario(folder, participants), folder, progress)


def prepare(
    scenario: PathLike | None, out: PathLike | None, settings: Mapping[str, Any]
) -> tuple[BuiltScenario, RunFolder]:
    """Check and build a scenario, and create its run's folder."""
    built = build_scenario(load_scenario(None if scenario is None else Path(scenario), settings))
    check_broker(built.scenario.bus)
    return built, RunFolder.create_under(Path("runs"), built) if out is None else RunFolder.create(Path(out), built)


def rebuild_scenario(folder: RunFolder, participants: Sequence[str] = ()) -> BuiltScenario:
    """Build the run's stored scenario again. Raises InputError if it, or a file that it names, has changed."""
    built = folder.rebuild(with_trusted_code(load_scenario(folder.path / "scenario.toml", {}), participants))
    check_broker(built.scenario.bus)
    return built


def open_run(path: PathLike) -> Run:
    """A run on disk, finished or not."""
    return Run(path)


def finish(
    built: BuiltScenario, folder: RunFolder, progress: bool, dashboard: Listener | None = None, paused: bool = False
) -> Run:
    """Play the rounds that `folder` still lacks, on the scenario's transport."""
    # Imported here, so that bad input is refused quickly and a memory run never loads the NATS client.
    if built.scenario.bus.transport == "memory":
        from feedermarket.launch.in_process import run_in_process as launch
    else:
        from feedermarket.launch.supervisor import supervise as launch

    with _progress_bar(built.setup.steps, progress) as on_progress:
        try:
            launch(built, folder, on_progress, dashboard, paused)
        except BaseException as error:
            if not isinstance(error, InputError):
                error.add_note(
                    f"What was recorded is in {folder.path}. To go on from there: feedermarket resume {folder.path}"
                )
            raise
    return Run(folder.path)


@contextmanager
def _progress_bar(steps: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):  # a file or a pipe gets a few plain lines
        every = max(1, steps // 8)
        yield lambda done: console.print(f"round {done} of {steps}") if done % every == 0 else None
        return
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, refresh_per_second=4) as bar:
        task = bar.add_task("Starting (the first run compiles the solver)", total=steps)
        yield lambda done: bar.update(task, completed=done, description="Rounds")
