"""The services' diagnostic log. Each line names the run, the step and the service."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime
from typing import IO

FORMAT_VARIABLE = "FEEDERMARKET_LOG"  # "json" for one object a line

_PACKAGES = ("feedermarket_services", "feedermarket_core")


@dataclass
class _Source:
    """The service that a log line comes from."""

    service: str
    run: str = "-"
    file: IO[bytes] | None = None  # where its lines go, if it shares its process


current_step: ContextVar[int | None] = ContextVar("current_step", default=None)
_current_source: ContextVar[_Source | None] = ContextVar("current_source", default=None)


def log_to_stderr(service: str) -> None:
    """Take over the logging of a process that runs nothing but this service."""
    source = _Source(service)
    _current_source.set(source)
    handler = logging.StreamHandler()
    handler.setFormatter(_LineFormatter(source))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)


def log_to_file(service: str, file: IO[bytes]) -> None:
    """Send the lines of the current task, and of all that it starts, to `file`. Needs `routing_to_files`."""
    _current_source.set(_Source(service, file=file))


def name_run(run_id: str) -> None:
    """Name the run that the current service has joined in its further lines."""
    if source := _current_source.get():
        source.run = run_id


@contextmanager
def routing_to_files() -> Iterator[None]:
    """Keep the lines of services that run in the caller's process out of the caller's logging."""
    with ExitStack() as undo:
        for logger in map(logging.getLogger, _PACKAGES):
            router = _Router(logger.getEffectiveLevel(), logger.propagate)
            undo.callback(logger.removeHandler, router)
            undo.callback(setattr, logger, "propagate", logger.propagate)
            undo.callback(logger.setLevel, logger.level)
            logger.addHandler(router)
            logger.propagate = False
            logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        yield


class _Router(logging.Handler):
    """Writes a service's record to its file, and passes any other on as the caller had arranged."""

    def __init__(self, callers_level: int, propagates: bool) -> None:
        super().__init__()
        self._callers_level, self._propagates = callers_level, propagates

    def emit(self, record: logging.LogRecord) -> None:
        source = _current_source.get()
        if source and source.file:
            line = _LineFormatter(source).format(record)
            with suppress(OSError, ValueError):  # the disk is full, or the run is over
                source.file.write(f"{line}\n".encode(errors="backslashreplace"))
        elif self._propagates and record.levelno >= self._callers_level:
            logging.getLogger().handle(record)


class _LineFormatter(logging.Formatter):
    def __init__(self, source: _Source) -> None:
        super().__init__()
        self._source = source

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
        run, service, step, text = self._source.run, self._source.service, current_step.get(), super().format(record)
        if os.environ.get(FORMAT_VARIABLE) == "json":
            return json.dumps(
                {"time": time, "level": record.levelname, "run": run, "service": service, "step": step, "message": text}
            )
        return f"{time} {record.levelname} run={run} service={service} step={'-' if step is None else step} {text}"
