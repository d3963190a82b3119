"""The dashboard's routes."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from dataclasses import fields, is_dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import uvicorn
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import Field
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from feedermarket_core.base.errors import FeedermarketError, InputError
from feedermarket_core.base.validation import Checked, validate
from feedermarket_core.protocol.codec import LOGGED
from feedermarket_core.views import aggregator, customer, day, fairness, feeder, traffic
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import message_content
from feedermarket_services.dashboard.comparison import ComparisonFolder
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.dashboard.metrics import RunCollector
from feedermarket_services.dashboard.watch import Action, Result, Watch

_VIEWS = {
    view.__name__: view
    for view in (
        day.day,
        feeder.feeder,
        customer.customer,
        aggregator.aggregator,
        fairness.fairness,
        traffic.messages,
        traffic.solver,
    )
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
# A comparison's report is a file that anyone may have written. It may show styles and pictures, and do nothing else.
_REPORT_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
_PAGES = Path(__file__).with_name("page")


class _Order(Checked):
    """The body of a request to steer the run."""

    action: Action
    pace_s: float | None = Field(default=None, ge=0, le=3600)


async def serve(shown: Watch | ComparisonFolder, listener: Listener) -> None:
    """Serve the dashboard of a run or of a comparison over HTTP, until cancelled or interrupted."""
    logging.getLogger("uvicorn").setLevel(logging.WARNING)
    routes = _RunRoutes(shown, listener).routes()
    if isinstance(shown, ComparisonFolder):
        routes = [*_comparison_routes(shown), Mount("/variants/{variant:int}", routes=routes)]
    app = Starlette(routes=routes, middleware=[Middleware(BaseHTTPMiddleware, dispatch=partial(_guard, listener))])
    config = uvicorn.Config(app, log_config=None, proxy_headers=False, lifespan="off", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    with listener.bind() as socket:
        try:
            await server.serve([socket])
        except asyncio.CancelledError:
            if server.started:  # the process may live on, so the port and the connections are given back
                await server.shutdown([socket])
            raise


async def _guard(listener: Listener, request: Request, go_on: Callable[[Request], Awaitable[Response]]) -> Response:
    """Refuses a foreign host name, turns the project's errors into text, and adds the security headers."""
    try:
        if not listener.may_read(request.headers):
            return PlainTextResponse("Use this machine's address, or give this name to --listen.", 403, _HEADERS)
        response = await go_on(request)
    except FeedermarketError as error:
        response = PlainTextResponse(str(error), 400 if isinstance(error, InputError) else 500)
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    return response


def _comparison_routes(comparison: ComparisonFolder) -> list[BaseRoute]:
    """The page that lists a comparison's variants, and its report, which that page shows in a frame."""

    def variants(_: Request) -> Response:
        listed = [
            {"label": variant.label, "status": variant.status, "has_run": variant.has_run}
            for variant in comparison.variants
        ]
        return _json({"name": comparison.name, "variants": listed})

    def report(_: Request) -> Response:
        return FileResponse(comparison.report(), 200, {"Content-Security-Policy": _REPORT_POLICY}, "text/html")

    return [
        Route("/", lambda _: FileResponse(_PAGES / "comparison.html")),
        Route("/api/variants", variants),
        Route("/report.html", report),
        Mount("/page", StaticFiles(directory=_PAGES)),
    ]


class _RunRoutes:
    """The routes of one run. In a comparison, the address says which variant's run that is."""

    def __init__(self, shown: Watch | ComparisonFolder, listener: Listener) -> None:
        self._shown, self._listener = shown, listener

    def routes(self) -> list[BaseRoute]:
        spec = find_spec("plotly")  # its wheel carries the JavaScript, so the page needs no other host
        plotly = Path(spec.origin or "" if spec else "").with_name("package_data") / "plotly.min.js"
        return [
            Route("/api/state", self._state),
            Route("/api/run", self._run),
            Route("/api/congestion", self._congestion),
            Route("/api/view/{name}/{step:int}", self._view),
            Route("/api/message/{step:int}/{line:int}", self._message),
            Route("/api/control", self._control, methods=["POST"]),
            Route("/metrics", self._metrics),
            Route("/plotly.js", lambda _: FileResponse(plotly, media_type="text/javascript")),
            Mount("/", StaticFiles(directory=_PAGES, html=True)),
        ]

    async def _watch(self, request: Request) -> Watch:
        if isinstance(self._shown, Watch):
            return self._shown
        if (number := request.path_params["variant"]) >= len(self._shown.variants):
            raise HTTPException(404, "The comparison has no such variant.")
        return await asyncio.to_thread(self._shown.watch, number)

    async def _read(self, request: Request, look: Callable[[History | None], Result]) -> Result:
        return await (await self._watch(request)).read(look)

    def _may_steer(self, request: Request) -> bool:
        return self._listener.may_steer(request.headers, request.client.host if request.client else "")

    async def _state(self, request: Request) -> Response:
        def look(history: History | None) -> dict[str, Any]:
            if not history:
                return {"status": "none", "steps": 0}
            folder = history.folder
            status, error = folder.status(), folder.summary().get("error")
            history.refresh()  # after the status, so that a complete run is never shown without its last round
            return {"run": folder.manifest["id"], "status": status, "error": error, "steps": history.steps}

        watch = await self._watch(request)
        state = await watch.read(look)
        if control := watch.control:
            state["live"] = {"paused": control.pause_before is not None, "pace_s": control.pace_s}
        return _json(state | {"may_steer": self._may_steer(request)})

    async def _run(self, request: Request) -> Response:
        history = _with_step((await self._watch(request)).history, None)
        setup = history.setup
        about = {
            "name": history.folder.path.name,
            "date": f"{setup.timeline.time_of(0):%Y-%m-%d}",
            "kinds": [kind for kind in LOGGED if kind != "setup"],  # which belongs to no round
            "has_phases": setup.has_phases,
            "has_prices": history.context.traits.has_prices,
        }
        lists = {
            "times": history.time_axis.names,
            "aggregators": setup.aggregators,
            "nodes": history.market_nodes.names,
            "connections": history.customers.names,
        }
        return _json(about | lists)

    async def _congestion(self, request: Request) -> Response:
        def look(history: History | None) -> Response:
            history = _with_step(history, 0)
            return _json({"step": history.most_congested_step(), "reason": history.most_congested_reason()})

        return await self._read(request, look)

    async def _view(self, request: Request) -> Response:
        if not (view := _VIEWS.get(request.path_params["name"])):
            raise HTTPException(404)
        asked: dict[str, Any] = {
            key: value for key, value in request.query_params.items() if value and key in Choice.__annotations__
        }
        choice = Choice(**asked | {"step": request.path_params["step"]})

        def look(history: History | None) -> Response:
            try:
                return _json(list(view(_with_step(history, choice.step), choice)))
            except InputError as error:  # such as a name that is half typed
                return _json([{"type": "Text", "text": str(error), "tone": "note"}])

        return await self._read(request, look)

    async def _message(self, request: Request) -> Response:
        step, line = request.path_params["step"], request.path_params["line"]
        entries = await self._read(request, lambda history: _with_step(history, step).round(step).entries)
        if line >= len(entries):
            raise HTTPException(404)
        return _json(message_content(entries[line], arrays=True))

    async def _control(self, request: Request) -> Response:
        if not self._may_steer(request) or not request.headers.get("content-type", "").startswith("application/json"):
            raise HTTPException(403, "Only JSON from a local user, or from one with the token, steers the run.")
        try:
            if int(request.headers.get("content-length", "1000")) >= 1000:
                raise ValueError
            order = validate(_Order, await request.json())
            await (await self._watch(request)).steer(order.action, order.pace_s)
        except (ValueError, RecursionError):
            raise HTTPException(400, 'Send a short JSON object, such as {"action": "pause"}.') from None
        except TimeoutError:
            raise HTTPException(409, "The run is not live.") from None
        return await self._state(request)

    async def _metrics(self, request: Request) -> Response:
        watch = await self._watch(request)
        opened = watch.rounds_opened
        text = await watch.read(lambda history: generate_latest(RunCollector(history, opened)))
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _with_step(history: History | None, step: int | None) -> History:
    if not history or (step is not None and step >= history.steps):
        raise InputError("That round has not been recorded.")
    return history


def _json(content: Any) -> Response:
    def plain(value: Any) -> Any:
        if is_dataclass(value):
            members = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"type": type(value).__name__, **members}
        return np.where(np.isfinite(value), value, np.array(None)).tolist()

    return Response(json.dumps(content, default=plain, allow_nan=False), media_type="application/json")
