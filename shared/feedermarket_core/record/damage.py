"""The error for a damaged file in a run's folder, and what a user can do about each kind of file."""

from feedermarket_core.base.errors import RunError

REBUILD = "`feedermarket resume` rebuilds it from the log."
REPLAY = "Restore the log from a copy, or let `feedermarket resume` go on from the last intact round."
RESTORE = "Restore it from a copy, or run the folder's scenario.toml anew."


class DamageError(RunError):
    """A run's file is missing, changed or from another run. `problem` names the file, and `cure` says what to do."""

    def __init__(self, problem: str, cure: str) -> None:
        super().__init__(problem, cure)
        self.problem, self.cure = problem, cure

    def __str__(self) -> str:
        return f"{self.problem} {self.cure}"
