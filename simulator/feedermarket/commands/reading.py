"""Commands that read a run."""

import json
import os
import sys
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import Participants, RunPath
from feedermarket.progress import progress_in_rounds
from feedermarket_core.base.errors import RunError

_MOST_PROBLEMS = 20


def why(
    path: RunPath,
    step: Annotated[int | None, typer.Option(metavar="K", help="By default, the most congested step.")] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A node or a customer. By default, where the limits matter most."),
    ] = None,
) -> None:
    """Explain one price: the price at the root, and what each network limit adds."""
    from feedermarket.results import Run

    print(Run(path).why(step=step, at=at))


def verify(
    path: RunPath,
    equilibrium: Annotated[bool, typer.Option("--equilibrium", help="Also find each aggregator's regret.")] = False,
    participants: Participants = None,
) -> None:
    """Audit a run from its message log."""
    from feedermarket_core.record.folder import RunFolder
    from feedermarket_core.record.verification import verification
    from feedermarket_core.views.words import printable

    folder = RunFolder(path)
    with progress_in_rounds(folder.log.rounds(), shown=True, waits=True) as on_progress:
        found, regrets = verification(folder, equilibrium, participants or [], on_progress)
        problems = list(islice(found, _MOST_PROBLEMS))
    if regrets and regrets.step.min() >= 0:
        print(f"{'Aggregator':<16}{'Largest regret (c)':>20}{'Allowed (c)':>14}{'In step':>9}")
        for name, regret_c, allowed_c, step in zip(
            folder.setup.aggregators, regrets.regret_c, regrets.allowed_c, regrets.step, strict=True
        ):
            print(f"{printable(name):<16}{regret_c:>20.2g}{allowed_c:>14.2g}{step:>9}")
    if problems:
        raise RunError("\n".join([*problems, f"{path} does not verify."]))
    rules = "energy, reactive power and limits balance, money adds up, stored energy follows from the trades"
    if not folder.context.traits.has_prices:
        rules = "energy balances, each bill follows from the tariff, stored energy follows from the dispatch"
    verdict = (
        f"{path} verifies: all {folder.setup.steps} rounds are there and unchanged, {rules}, and the tables agree with "
        "the log."
    )
    if equilibrium:
        verdict += (
            " It is an equilibrium: no regret is above its tolerance, and only limits that are reached have a price."
        )
    print(verdict)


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
    arrays: Annotated[bool, typer.Option("--arrays", help="JSON, with matrices as numbers.")] = False,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait for more rounds while the run goes on.")] = False,
) -> None:
    """Show a run's messages."""
    from feedermarket.results import Run
    from feedermarket_core.views.words import message_content, message_line

    run = Run(path)
    try:
        for entry in run._entries(step, aggregator, kind, follow):
            if as_json or arrays:
                line = json.dumps(message_content(entry, arrays))
            else:
                line = message_line(entry.message, run._folder.context.traits.has_prices)
            print(line, flush=follow)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
