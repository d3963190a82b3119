"""The account of a run: who pays each cent, and who is paid."""

from collections.abc import Iterator
from typing import Any

from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.connections import Columns
from feedermarket_core.record.customers import Column
from feedermarket_core.record.round import Round


def columns(settled: Round) -> dict[str, Columns]:
    """The round's further columns, by the name of their table."""
    return {}


def summary(context: RunContext, column: Column) -> dict[str, Any]:
    return {}


def warnings(context: RunContext, summary: dict[str, Any]) -> Iterator[str]:
    yield from ()
