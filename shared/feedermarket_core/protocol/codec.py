"""Decodes bytes into a message that fits its run."""

import re
from typing import Annotated, Union

from pydantic import Field, TypeAdapter, ValidationError

from feedermarket_core.base import limits
from feedermarket_core.protocol.checks import check_message
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.aggregator import Capability, DefaultOffer, Offer, State, Trade
from feedermarket_core.protocol.messages.base import VERSION, Cause, Message
from feedermarket_core.protocol.messages.dnsp import AcCheck, EnvelopeNotice, Proposal, Request
from feedermarket_core.protocol.messages.iterations import Answer, NodeResult, Signal, Sweep
from feedermarket_core.protocol.messages.operator import (
    Control,
    Discarded,
    End,
    GridState,
    Ledger,
    Recorded,
    Restarted,
    Settlement,
    Tick,
)
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_core.protocol.messages.setup import Setup

# In the order of a round.
ROUND: tuple[type[Message], ...] = (
    *(Tick, Offer, Capability, DefaultOffer, Proposal, AcCheck, NodeResult, Request, EnvelopeNotice),
    *(PriceNotice, State, Trade, Ledger, Settlement, GridState),
)
NOTES = (Discarded, Restarted)  # they report faults of the run, and are no part of the market
_LOGGED: tuple[type[Message], ...] = (Setup, *ROUND, *NOTES)
_OTHERS: tuple[type[Message], ...] = (Recorded, Control, End, Signal, Answer, Sweep)
LOGGED = tuple(model.kind_name() for model in _LOGGED)
KINDS = {model.kind_name(): model for model in _LOGGED + _OTHERS}
_ANY: TypeAdapter[Message] = TypeAdapter(Annotated[Union[*KINDS.values()], Field(discriminator="kind")])  # type: ignore[arg-type]


class UnreadableError(ValueError):
    """A message cannot be decoded or does not fit its run. The log records the `cause`."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def decode(payload: bytes, context: RunContext | None) -> Message:
    """Parses a message, or raises UnreadableError. With the run's `context`, sizes and names are checked too."""
    try:
        message = _ANY.validate_json(payload)
    except ValidationError as error:
        stated = re.search(rb'"version"\s*:\s*(\d{1,9})\b', payload)
        _check_version(int(stated[1]) if stated else VERSION)
        first = error.errors(include_url=False, include_input=False)[0]
        place = ".".join(map(str, first["loc"]))
        raise UnreadableError("malformed", (f"{place}: {first['msg']}" if place else first["msg"])[:300]) from None
    _check_version(message.version)
    try:
        if context is not None:
            check_message(message, context)
    except ValueError as error:
        raise UnreadableError("malformed", f"{message.kind}: {error}") from None
    return message


def _check_version(version: int) -> None:
    if version > VERSION:
        raise UnreadableError("newer", f"its version is {version}, and this feedermarket reads up to {VERSION}")


def check_size(size: int, kind: str, sender: str, setup: Setup) -> None:
    """Refuses, before it is parsed, a worker's message that is larger than any that its aggregators could need."""
    if kind in ("offer", "trade", "state") and sender in setup.workers:
        numbers = (2 + 3 * limits.STORAGES_PER_AGGREGATOR) * setup.horizon + 100
        most = 4000 + 30 * numbers * setup.size_of(sender)
        if size > most:
            raise UnreadableError("oversized", f"it has {size:,} bytes, and at most {most:,} are read")
