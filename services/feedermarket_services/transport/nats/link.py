"""An open connection to the broker. It retries what a retry can cure, and reports all else with the server's text."""

import asyncio
import json
import logging
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import DEFAULT_SUB_PENDING_MSGS_LIMIT, Subscription
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

from feedermarket_core.base.errors import RunError
from feedermarket_services.transport.nats.rights import OPTIONAL_SUBJECTS

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

CLIENT_ERRORS = (nats.errors.Error, TimeoutError, OSError)  # all that a call of the client can raise
RETRY_AFTER_S = 0.1
REQUEST_TIMEOUT_S = 3
IDLE_CONSUMER_S = 5  # after this, the broker removes the consumer of a service that was killed

_MOST_TIMEOUTS = 20  # a minute. After a failed write, the server answers no request to store
_MOST_REFUSED_LOGINS = 5  # in a row. Another server of the cluster may accept it, or a connection may come free
_REFUSED_LOGIN = ("authorization", "authentication expired", "revoked", "maximum", "secure connection")

# How long a request is repeated while JetStream answers with each of its error codes.
_ELECTION_S = 30.0
_PATIENCE_S = {
    None: _ELECTION_S,  # nothing listens for the request
    10005: 10.0,  # too few servers for the replicas, as just after a cluster has started
    10008: _ELECTION_S,  # the cluster has no leader
    10026: IDLE_CONSUMER_S + 3.0,  # too many consumers
    10118: _ELECTION_S,  # the stream is offline
}
_USUAL_PATIENCE_S = 3.0
_BAD_REQUEST = 400
_OUT_OF_SPACE = (10002, 10023, 10047, 10077)


class Link:
    """A NATS client, with a record of the errors that the server has sent it.

    A server reports a missing permission, or the reason why it drops a client, apart from any request. The client hands
    those to the callbacks here, and `check` raises them.
    """

    def __init__(self, service: str) -> None:
        self._service, self.client = service, Client()
        self.jetstream = self.client.jetstream(timeout=REQUEST_TIMEOUT_S)
        self.max_payload = 0  # bytes, once `limits` has found it
        self.last_error = "it did not answer"
        self.refusal: str | None = None
        self._refused_logins = 0

    @property
    def reconnects(self) -> int:
        return self.client.stats["reconnects"]

    def check(self) -> None:
        """Raises RunError if the server has refused this client something, or has dropped it for good."""
        if self.refusal:
            raise RunError(f"the broker refused the {self._service} service: {self.refusal}")
        if self.client.is_closed:
            raise RunError(f"the broker dropped the {self._service} service: {_text_of(self.client.last_error)}")

    async def on_error(self, error: Exception) -> None:
        text = _text_of(error)
        if text != self.last_error:
            logger.info("broker: %s", text)
        self.last_error = text
        if "permissions violation" in text.lower():
            if not any(subject.lower() in text.lower() for subject in OPTIONAL_SUBJECTS):
                self.refusal = self.refusal or text
        elif isinstance(error, ssl.SSLError) or any(phrase in text.lower() for phrase in _REFUSED_LOGIN):
            self._refused_logins += 1
            if self._refused_logins >= _MOST_REFUSED_LOGINS:
                self.refusal = self.refusal or text

    async def on_login(self) -> None:
        self._refused_logins = 0

    async def subscribe(
        self, subject: str, handler: Callable[[Msg], Awaitable[None]], most_pending: int | None = None
    ) -> Subscription:
        limit = most_pending or DEFAULT_SUB_PENDING_MSGS_LIMIT
        return await self.with_retries(partial(self.client.subscribe, subject, cb=handler, pending_msgs_limit=limit))

    async def api(self, subject: str, request: dict[str, Any] | None = None) -> dict[str, Any]:
        """JetStream's whole answer to one request. The client's own calls leave out some fields and some results."""
        body = json.dumps(request).encode() if request else b""
        try:
            answer = json.loads((await self.client.request(f"$JS.API.{subject}", body, REQUEST_TIMEOUT_S)).data)
        except nats.errors.NoRespondersError:
            raise ServiceUnavailableError from None
        if "error" in answer:
            raise APIError.from_error(answer["error"])
        return answer

    async def with_retries(self, request: Callable[[], Awaitable[Result]]) -> Result:
        """Repeat a request until it succeeds. Raises RunError once no retry can cure its error.

        It waits without limit for a broker that is away. The heartbeats end a wait for one that never returns.
        """
        timeouts = 0
        refused_since: dict[int | None, float] = {}  # by JetStream's error code
        while True:
            try:
                return await request()
            except nats.errors.MaxPayloadError:
                raise RunError(f"a request is larger than the broker's limit of {self.max_payload:,} bytes.") from None
            except (APIError, NoStreamResponseError) as error:
                refusal = error if isinstance(error, APIError) else ServiceUnavailableError()
                since = refused_since.setdefault(refusal.err_code, time.monotonic())
                _raise_if_incurable(refusal, time.monotonic() - since)
                logger.debug("retrying after %r", error)
            except CLIENT_ERRORS as error:
                if not self.client.is_connected:
                    timeouts, refused_since = 0, {}
                elif isinstance(error, TimeoutError):
                    timeouts += 1
                if timeouts > _MOST_TIMEOUTS:
                    raise RunError(
                        "the broker is up, but no longer stores anything. Has its disk no space left?"
                    ) from None
                logger.debug("retrying after %r", error)
            self.check()
            await asyncio.sleep(RETRY_AFTER_S)


class RefusedError(RunError):
    """JetStream refused a request, with this error code."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__(text)
        self.code = code


def _raise_if_incurable(error: APIError, refused_for_s: float) -> None:
    """Raises RefusedError unless it is worth repeating the request that JetStream answered with this error."""
    is_shutting_down = "closed" in str(error.description)
    if error.err_code in _OUT_OF_SPACE and not is_shutting_down:
        raise RefusedError(f"the broker cannot store any more: {error.description}.", error.err_code) from None
    usual_s = 0.0 if error.code == _BAD_REQUEST else _USUAL_PATIENCE_S
    if refused_for_s >= _PATIENCE_S.get(error.err_code, usual_s):
        cause = error.description or "JetStream does not answer. Is it enabled, and is the run's stream still there?"
        raise RefusedError(f"the broker refused a request: {cause}", error.err_code) from None


def _text_of(error: Exception | None) -> str:
    """An error's text, without the client's prefix and the protocol's quotes."""
    return str(error).removeprefix("nats: ").strip("'") or type(error).__name__
