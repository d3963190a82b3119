"""Commands for services that run on their own, and for programs that join them."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from feedermarket.commands import Listen, Overrides, ScenarioPath
from feedermarket_core.base.errors import InputError, RunError, did_you_mean


def service(
    role: Annotated[
        str,
        typer.Argument(
            metavar="ROLE", help="broker, clock, dnsp, coordinator, recorder, aggregators, nodes or dashboard."
        ),
    ],
    scenario: ScenarioPath = None,
    overrides: Overrides = None,
    folder: Annotated[
        Path | None,
        typer.Option("--folder", metavar="FOLDER", help="Where runs are kept (./runs), or the broker's streams."),
    ] = None,
    host: Annotated[
        int | None,
        typer.Option(
            metavar="K", help="Which of the bus.processes hosts of aggregators. By default, one free in FOLDER."
        ),
    ] = None,
    health_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Touched every second while the broker can be reached.")
    ] = None,
    listen: Listen = None,
) -> None:
    """Start one service alone, against the broker at bus.url."""
    from feedermarket.launch import alone
    from feedermarket_core.scenario.file import load_scenario, parse_overrides
    from feedermarket_services.job import Role

    roles = ("broker", *get_args(Role))
    if role not in roles:
        raise InputError(f"{role!r} is not one of the roles {', '.join(roles)}.{did_you_mean(role, roles)}")
    settings = load_scenario(scenario, parse_overrides(overrides or []))
    if settings.bus.transport == "memory":
        raise InputError(
            'bus.transport: is "memory", where all services share one process. A service on its own needs "nats".'
        )
    if role == "broker":
        alone.serve_broker(settings, (folder or Path("runs", ".broker")).resolve())
    known: Any = role
    try:
        alone.serve(known, settings, folder or Path("runs"), host, health_file, listen)
        status = 0
    except RunError as error:
        logging.error("%s", error)
        status = 1
    except KeyboardInterrupt:
        status = 130
    sys.stdout.flush()
    os._exit(status)  # a solver may still be busy in a thread


def schemas(to: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the files go.")]) -> None:
    """Write the JSON Schema of every message."""
    from feedermarket_core.base.files import write_text
    from feedermarket_core.protocol.schemas import schemas

    found = schemas()
    for kind, schema in found.items():
        write_text(to / f"{kind}.json", json.dumps(schema, indent=1, ensure_ascii=False) + "\n")
    print(f"Wrote {len(found)} schemas to {to}")
