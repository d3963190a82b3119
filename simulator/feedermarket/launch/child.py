"""The program of a supervised process. Its job comes on standard input, and it lives only while that stays open.

So it ends with its parent however the parent dies, on any system. Its exit reason goes to standard output.
"""

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

# Exit statuses. A process that has crashed is restarted, and one that has failed ends the run.
FAILED, CRASHED = 1, 70


def _when_orphaned(act: Callable[[], object]) -> None:
    """Call `act` once standard input closes, which means that the parent has ended."""

    def wait() -> None:
        os.read(0, 1)
        act()

    threading.Thread(target=wait, daemon=True).start()


def _exit_now(status: int, exit_reason: str = "") -> NoReturn:
    """Exit without cleaning up: a solver may still be busy in a thread, and nothing is left to save."""
    os.write(1, exit_reason.encode(errors="replace")[:3000])
    os._exit(status)


def main() -> NoReturn:
    gc.disable()  # until the job has been imported
    job = pickle.load(sys.stdin.buffer)
    gc.enable()
    if isinstance(job, list):  # the broker's command line
        server = subprocess.Popen(job, stdin=subprocess.DEVNULL, stdout=sys.stderr)
        _when_orphaned(server.kill)
        _exit_now(CRASHED, f"nats-server ended with status {server.wait()}")
    _when_orphaned(lambda: os._exit(FAILED))

    from feedermarket_core.base.errors import FeedermarketError

    try:
        job.run()
    except FeedermarketError as error:
        logging.error("%s", error)
        _exit_now(FAILED, str(error))
    except Exception as error:
        logging.exception("crashed")
        _exit_now(CRASHED, f"{type(error).__name__}: {error}")
    _exit_now(0)


if __name__ == "__main__":
    main()
