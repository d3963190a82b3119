"""Commands that show results: the dashboard, reports and studies."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedermarket.commands import Listen, Overrides, RunPath, ScenarioPath

if TYPE_CHECKING:
    from feedermarket_services.dashboard.listener import Listener

Figures = Annotated[bool, typer.Option("--figures", help="Also write every chart as SVG and PNG.")]
ShownPath = Annotated[
    Path, typer.Argument(metavar="FOLDER", help="The folder of a run, or of a comparison.", show_default=False)
]


def view(path: ShownPath, listen: Listen = None) -> None:
    """Serve the dashboard of a run, or of a comparison and its variants."""
    from feedermarket_core.base.errors import InputError
    from feedermarket_core.record.folder import RunFolder
    from feedermarket_services.dashboard.comparison import TABLE, is_comparison
    from feedermarket_services.dashboard.listener import Listener

    if not is_comparison(path):
        if os.path.lexists(path) and not any(os.path.lexists(path / name) for name in ("run.json", "log")):
            raise InputError(
                f"{path}: is neither a run nor a comparison: it has no run.json and no {TABLE}. "
                "Give the folder that `feedermarket run` or `feedermarket compare` wrote."
            )
        RunFolder(path).summary()  # a damaged run is refused here, and not shown as an empty page
    serve_until_interrupted(path, Listener.at(listen))


def serve_until_interrupted(path: Path, listener: "Listener") -> None:
    import asyncio

    from feedermarket_services.dashboard.app import serve
    from feedermarket_services.dashboard.comparison import ComparisonFolder, is_comparison
    from feedermarket_services.dashboard.watch import Watch

    shown = ComparisonFolder(path) if is_comparison(path) else Watch(path.resolve())
    print(f"Dashboard: {listener.url} (Ctrl-C ends it)", file=sys.stderr, flush=True)
    with suppress(KeyboardInterrupt):
        asyncio.run(serve(shown, listener))


def report(path: RunPath, figures: Figures = False) -> None:
    """Write RUN/report.html, which needs no other file."""
    from feedermarket.reports.run import write_report
    from feedermarket_core.record.folder import RunFolder

    page = write_report(RunFolder(path), figures)
    if figures:
        print(f"Wrote {page}, and figures in {path / 'figures'}")
    else:
        print(f"Wrote {page}")


def compare(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Variants that are finished there are not run again.")],
    scenario: ScenarioPath = None,
    designs: Annotated[
        bool,
        typer.Option(
            "--designs",
            help="Compare a fixed limit, dynamic envelopes, the market without reactive trading and the full market.",
        ),
    ] = False,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Values to try. Several keys give every combination.")
    ] = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE[,KEY=VALUE]", help="One more variant, beside the scenario as it is."),
    ] = None,
    overrides: Overrides = None,
    stored_price: Annotated[
        float | None,
        typer.Option(
            metavar="C_PER_KWH", help="The price of stored energy. By default the first variant's mean price."
        ),
    ] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="The scheduler of a Dask cluster.")] = None,
    figures: Figures = False,
) -> None:
    """Run variants of a scenario, and report their differences."""
    from feedermarket.studies import comparison, variants
    from feedermarket_core.base.errors import RunError
    from feedermarket_core.scenario.file import parse_overrides

    comparison.check_stored_price(stored_price, "--stored-price")
    planned = variants.plan(scenario, parse_overrides(overrides or []), vary or [], variant or [], out, designs)
    found, failures = comparison.run_and_compare(planned, out, stored_price, dask, figures, progress=True)
    print(f"{found}\nWrote {out / 'comparison.csv'} and {out / 'report.html'}")
    if failures:
        raise RunError("\n".join(failures))


def reproduce(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the figures go.")] = Path("paper"),
    overrides: Overrides = None,
) -> None:
    """Run the paper's experiment: one window, with and without reactive trading."""
    from feedermarket.studies import paper
    from feedermarket_core.scenario.file import parse_overrides

    print(paper.reproduce(parse_overrides(overrides or []), out))
