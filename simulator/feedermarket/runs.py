"""Start, resume and open runs."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from feedermarket.launch.broker import check_broker
from feedermarket.progress import progress_in_rounds
from feedermarket.results import Run
from feedermarket_core.base.errors import FeedermarketError, InputError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.repair import find_damage
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.custom_participants import with_trusted_code
from feedermarket_core.scenario.file import input_files, load_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_services.dashboard.listener import Listener

logger = logging.getLogger(__name__)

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
    """Finish an interrupted run, or repair a damaged one.

    Raises InputError if rounds have to be played and the inputs have changed, or if the run is still going.
    `participants` must name the code of the run's custom participants, each as "MODULE:CLASS".
    """
    folder = RunFolder(Path(path))
    if folder.is_unfinished():
        return finish(rebuild_scenario(folder, participants), folder, progress)  # the launcher repairs it first
    if not (damage := find_damage(folder)):
        folder.complete()  # in case it was cut off while it removed its parts
        return Run(folder.path)
    # Where tables with no seals differ from the log, only the scenario shows that the log is the one to believe.
    needs_inputs = damage.intact_rounds < folder.setup.steps or (damage.in_tables and not folder.is_sealed)
    try:
        if needs_inputs:
            return finish(rebuild_scenario(folder, participants), folder, progress)
        with folder.running(damage):
            folder.complete()
    except InputError as error:
        raise InputError(damage.problem, *error.problems) from None
    return Run(folder.path)


def prepare(
    scenario: PathLike | None, out: PathLike | None, settings: Mapping[str, Any]
) -> tuple[BuiltScenario, RunFolder]:
    """Check and build a scenario, and create its run's folder."""
    path = None if scenario is None else Path(scenario)
    loaded, earlier = load_scenario(path, settings), _run_that_stored(path)
    if earlier:
        _check_inputs_exist(earlier, loaded, "Give its place with --set {key}=FILE.")
    built = build_scenario(loaded)
    check_broker(built.scenario.bus)
    for key in earlier.changed_files(built) if earlier else ():
        logger.warning("The file in %s is not the same as in the run that %s is from.", key, path)
    return built, RunFolder.create_under(Path("runs"), built) if out is None else RunFolder.create(Path(out), built)


def _run_that_stored(path: Path | None) -> RunFolder | None:
    """The run whose own scenario file this is, if any."""
    if path and path.name == "scenario.toml":
        with suppress(FeedermarketError):
            return RunFolder(path.parent)
    return None


def _check_inputs_exist(folder: RunFolder, scenario: Scenario, cure: str) -> None:
    """Raises InputError for each input of a stored scenario that is missing, as after its run was moved or sent."""
    problems = [
        f"{folder.path}: a run holds no copy of its inputs, and {key} is not at {path}. {cure.format(key=key)}"
        for key, path in input_files(scenario).items()
        if not os.access(path, os.F_OK)  # unlike Path.exists, it never raises
    ]
    if problems:
        raise InputError(*problems)


def rebuild_scenario(folder: RunFolder, participants: Sequence[str] = ()) -> BuiltScenario:
    """Build the run's stored scenario again. Raises InputError if it, or a file that it names, has changed."""
    scenario = with_trusted_code(load_scenario(folder.path / "scenario.toml", {}), participants)
    _check_inputs_exist(folder, scenario, "Correct its path in the run's scenario.toml.")
    built = folder.rebuild(scenario)
    check_broker(built.scenario.bus)
    return built


def open_run(path: PathLike) -> Run:
    """A run on disk, finished or not."""
    return Run(path)


def finish(
    built: BuiltScenario, folder: RunFolder, progress: bool, dashboard: Listener | None = None, paused: bool = False
) -> Run:
    """Play the rounds that `folder` still lacks, on the scenario's transport."""
    with progress_in_rounds(built.setup.steps, progress) as on_progress:
        return play(built, folder, on_progress, dashboard, paused)


def play(
    built: BuiltScenario,
    folder: RunFolder,
    on_progress: Callable[[int], None],
    dashboard: Listener | None = None,
    paused: bool = False,
) -> Run:
    """Like `finish`, but it only reports how many rounds are recorded."""
    # Imported here, so that bad input is refused quickly and a memory run never loads the NATS client.
    if built.scenario.bus.transport == "memory":
        from feedermarket.launch.in_process import run_in_process as launch
    else:
        from feedermarket.launch.supervisor import supervise as launch

    try:
        launch(built, folder, on_progress, dashboard, paused)
    except BaseException as error:
        if not isinstance(error, InputError):
            error.add_note(
                f"What was recorded is in {folder.path}. To go on from there: feedermarket resume {folder.path}"
            )
        raise
    return Run(folder.path)
