"""The run of one variant, which can be sent to another process or machine."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from feedermarket.runs import play
from feedermarket.studies.variants import Variant
from feedermarket_core.base.errors import RunError
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario

VariantResult = tuple[Variant, str | None]  # with the error, if it failed


@dataclass(frozen=True)
class VariantJob:
    built: BuiltScenario
    path: Path

    def folder(self) -> RunFolder:
        """The run's folder, which is created unless the run was begun before."""
        if (self.path / "run.json").exists():
            return RunFolder(self.path)
        shutil.rmtree(self.path, ignore_errors=True)  # it was cut off while it was created
        return RunFolder.create(self.path, self.built)

    def run(self, on_progress: Callable[[int], None] = lambda _: None) -> None:
        play(self.built, self.folder(), on_progress)

    def error(self, on_progress: Callable[[int], None] = lambda _: None) -> str | None:
        """Runs it, and returns why it failed if it did."""
        try:
            self.run(on_progress)
        except RunError as error:
            return str(error)
        return None
