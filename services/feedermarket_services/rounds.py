"""Helpers for a service's work on one round: following the round's attempts, and naming its step in errors."""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager

from feedermarket_core.base.errors import RunError
from feedermarket_core.model.window import SolverError
from feedermarket_core.protocol.messages.operator import Settlement
from feedermarket_services.logs import current_step
from feedermarket_services.transport.inbox import Inbox, Kind


async def each_attempt(inbox: Inbox, kind: type[Kind], step: int) -> AsyncIterator[Kind]:
    """Yield this kind's message of the round's newest attempt, and of each later one, until the round is settled."""
    answered = -1

    def unanswered() -> Kind | None:
        newest = inbox.newest(kind, step)
        return newest if newest and newest.attempt > answered else None

    while True:
        await inbox.until(lambda: unanswered() or inbox.newest(Settlement, step))
        if not (message := unanswered()):
            return
        answered = message.attempt
        yield message


@contextmanager
def at_step(step: int) -> Iterator[None]:
    """Names the step in log lines, and in an error that stops the run."""
    before = current_step.set(step)
    try:
        yield
    except (RunError, SolverError) as error:
        raise RunError(f"step {step}: {error}") from None
    finally:
        current_step.reset(before)
