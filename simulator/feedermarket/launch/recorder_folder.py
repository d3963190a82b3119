"""Chooses the run folder of a recorder that was started on its own, with no launcher to name one."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from feedermarket_core.base.errors import FeedermarketError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario
from feedermarket_core.views.words import summary_text

logger = logging.getLogger(__name__)


@contextmanager
def resume_or_create(parent: Path, built: BuiltScenario) -> Iterator[Path]:
    """Lock the newest run in `parent` if it is unfinished and has the same inputs, or else a new run."""
    with ExitStack() as stack:
        folder = None
        with suppress(FeedermarketError):
            if (newest := _resumable_run(parent, built)) is not None:
                stack.enter_context(newest.running())
                folder = newest
                logger.info("resuming %s after %d rounds", folder.path, folder.log.rounds())
        if folder is None:
            folder = RunFolder.create_under(parent, built)
            stack.enter_context(folder.running())
            logger.info("starting %s", folder.path)
        (folder.path / ".serving").touch()  # until the others have been told that the run is complete
        yield folder.path
        print(summary_text(folder), flush=True)
        (folder.path / ".serving").unlink()


def _resumable_run(parent: Path, built: BuiltScenario) -> RunFolder | None:
    manifests = sorted(parent.glob("*/run.json"), key=lambda path: path.stat().st_mtime_ns)
    if not manifests:
        return None
    folder = RunFolder(manifests[-1].parent)
    if folder.is_complete() and not (folder.path / ".serving").exists():
        return None
    if changes := folder.changes_in(built):
        logger.warning("%s is unfinished, but is left alone: %s", folder.path, changes[0])
        return None
    return folder
