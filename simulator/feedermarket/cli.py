"""The command line. Exit status: 0 done, 1 the run or the check failed, 2 bad input."""

import atexit
import gc
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from feedermarket.commands import inspecting, reading, running, serving, showing, starting, windows
from feedermarket_core.base.errors import FeedermarketError, InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    running.run,
    running.resume,
    starting.init,
    starting.examples,
    inspecting.inspect,
    showing.view,
    showing.report,
    showing.compare,
    showing.reproduce,
    reading.why,
    reading.verify,
    reading.export,
    reading.log,
    windows.case,
    windows.clear,
    serving.service,
    serving.schemas,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"feedermarket {version('feedermarket')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate a local market for energy, reactive power and network limits on a radial feeder."""


def execute(words: list[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        app(words, prog_name="feedermarket")
    except SystemExit as leaving:
        return int(leaving.code or 0)
    except FeedermarketError as error:
        # Indented lines are settings to paste.
        lines = [line if line.startswith("    ") else f"error: {line}" for line in str(error).splitlines()]
        print(*lines, *getattr(error, "__notes__", []), sep="\n", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def main() -> None:
    from feedermarket.launch.collector import collecting_seldom
    from feedermarket.launch.environment import ONE_BLAS_THREAD

    os.environ.update(ONE_BLAS_THREAD)
    logging.basicConfig(level=logging.WARNING, format="warning: %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    atexit.register(gc.freeze)  # or the last collection walks every object that was imported
    with collecting_seldom():
        sys.exit(execute(sys.argv[1:]))
