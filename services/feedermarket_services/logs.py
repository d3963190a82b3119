"""A service's own log lines, on standard error. Each names the run, the step and the service."""

import json
import logging
import os
from datetime import datetime

from feedermarket_services.service import current_step

FORMAT_VARIABLE = "FEEDERMARKET_LOG"  # "json" for one object a line

_place = {"run": "-", "service": "-"}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
        step, text = current_step.get(), super().format(record)
        if os.environ.get(FORMAT_VARIABLE) == "json":
            return json.dumps({"time": time, "level": record.levelname, **_place, "step": step, "message": text})
        place = f"run={_place['run']} service={_place['service']} step={'-' if step is None else step}"
        return f"{time} {record.levelname} {place} {text}"


def start_logging(service: str) -> None:
    _place["service"] = service
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)


def name_run(run: str) -> None:
    _place["run"] = run.partition("-")[0]
