"""Commands that read a run."""

import json
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import RunPath
from feedermarket_core.errors import RunError

_MOST_PROBLEMS = 20


def verify(path: RunPath) -> None:
    """Audit a run from its message log."""
    from feedermarket_core.record.audit import audit
    from feedermarket_core.record.folder import RunFolder

    folder = RunFolder(path)
    if problems := list(islice(audit(folder), _MOST_PROBLEMS)):
        raise RunError("\n".join([*problems, f"{path} does not verify."]))
    print(
        f"{path} verifies: all {folder.setup.steps} rounds are there and unchanged, energy, reactive power and limits "
        "balance, money adds up, stored energy follows from the trades, and the tables agree with the log."
    )


def export(path: RunPath, to: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the files go.")]) -> None:
    """Write a run's tables as CSV."""
    from feedermarket.results import Run

    print(f"Wrote {', '.join(file.name for file in Run(path).export(to))} to {to}")


def log(
    path: RunPath,
    step: Annotated[int | None, typer.Option(metavar="K", help="Only this round.")] = None,
    aggregator: Annotated[str | None, typer.Option(metavar="ID", help="Only what its worker sent.")] = None,
    kind: Annotated[str | None, typer.Option("--kind", metavar="KIND", help="Only offer, prices, trade, ...")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object per line.")] = False,
) -> None:
    """Show a run's messages."""
    from feedermarket.results import Run
    from feedermarket.wording import message_line

    found = Run(path)
    if as_json:
        for message in found.messages(step=step, aggregator=aggregator, kind=kind):
            print(json.dumps(message))
    else:
        for entry in found._entries(step, aggregator, kind):
            print(message_line(entry.message))
