"""Repeating a request to JetStream until it succeeds, or fails in a way that no retry can cure."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError

from feedermarket_core.base.errors import RunError

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

TRANSIENT_ERRORS = (nats.errors.Error, TimeoutError, OSError)  # the broker may be back in a moment
RETRY_AFTER_S = 0.1
REQUEST_TIMEOUT_S = 3

_MOST_REFUSALS = 300  # half a minute or more, in which a cluster has elected a leader
_MOST_TIMEOUTS = 20  # a minute. After a failed write, the server answers no request to store
_NO_PEERS_YET = 10005
_OUT_OF_SPACE = (10023, 10047, 10077)  # JetStream's codes for a store that takes no more


async def with_retries(client: Client, request: Callable[[], Awaitable[Result]]) -> Result:
    """It waits for a broker that is away without limit. The heartbeats end a wait for one that never returns."""
    refusals = timeouts = 0
    while True:
        try:
            return await request()
        except APIError as error:
            refusals += 1
            if error.err_code in _OUT_OF_SPACE and "closed" not in str(error.description):
                raise RunError(f"the broker cannot store any more: {error.description}.") from None
            if (error.code == 400 and error.err_code != _NO_PEERS_YET) or refusals > _MOST_REFUSALS:
                cause = error.description or "JetStream does not answer. Is it enabled?"
                raise RunError(f"the broker refused a request: {cause}") from None
            logger.debug("retrying after %r", error)
        except TRANSIENT_ERRORS as error:
            if not client.is_connected:
                timeouts = 0
            elif isinstance(error, TimeoutError):
                timeouts += 1
            if timeouts > _MOST_TIMEOUTS:
                raise RunError("the broker is up, but no longer stores anything. Has its disk no space left?") from None
            logger.debug("retrying after %r", error)
        await asyncio.sleep(RETRY_AFTER_S)
