"""Commands for one window, with no bus."""

import gzip
import json
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from feedermarket.commands import RunPath
from feedermarket_core.base.errors import InputError, did_you_mean


def case(
    path: RunPath,
    step: Annotated[int, typer.Option(metavar="K", help="The round, from 0.")],
    out: Annotated[Path, typer.Option(metavar="CASE.json")],
) -> None:
    """Write the window that a round cleared."""
    from feedermarket.results import Run

    _write_json(out, Run(path).case(step))
    print(f"Wrote {out}. To clear it: feedermarket clear {out} --out RESULT.json")


def clear(
    path: Annotated[Path, typer.Argument(metavar="CASE.json[.gz]", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="RESULT.json")],
    solver: Annotated[str, typer.Option(metavar="NAME", help="auto, fast, piqp, clarabel or scs.")] = "auto",
) -> None:
    """Clear one window: envelopes, prices, and each aggregator's response."""
    from feedermarket_core.formats.case import read_case
    from feedermarket_core.formats.result import clear_case
    from feedermarket_core.scenario.settings.market import Solver

    if solver not in (known := get_args(Solver)):
        raise InputError(f"--solver: {solver!r} is not one of {', '.join(known)}.{did_you_mean(solver, known)}")
    if out.is_dir() or out.resolve() == path.resolve():
        raise InputError(f"--out: {out} is {'a folder' if out.is_dir() else 'the case itself'}. Name a new file.")
    result = clear_case(read_case(path), solver)
    _write_json(out, result)
    prices = result["energy_price_c_per_kwh"]
    print(
        f"Cleared by {result['solver']} and certified. Energy {min(prices):.4g} to {max(prices):.4g} c/kWh, "
        f"welfare {result['welfare_c']:,.7g} c. Wrote {out}"
    )


def _write_json(path: Path, content: dict[str, Any]) -> None:
    from feedermarket_core.base.files import whole_file

    data = json.dumps(content, allow_nan=False).encode() + b"\n"
    with whole_file(path) as file:
        file.write(gzip.compress(data, 1) if path.suffix == ".gz" else data)
