"""A service's own log lines, on standard error. Each names the run, the step and the service."""

import logging

from feedermarket_services.service import current_step


def start_logging(run: str, service: str) -> None:
    def with_place(record: logging.LogRecord) -> bool:
        step = current_step.get()
        record.place = f"run={run} service={service} step={'-' if step is None else step}"
        return True

    handler = logging.StreamHandler()
    handler.addFilter(with_place)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(place)s %(message)s"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)
