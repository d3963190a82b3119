"""One supervised process, seen from its parent."""

import os
import pickle
import signal
import subprocess
import threading
from contextlib import suppress
from typing import IO, Any

from feedermarket.launch.environment import start_module
from feedermarket.launch.forking import ForkServer


class Process:
    """A child process that runs one job: an object with a `run` method, or the broker's command line as a list."""

    def __init__(self, name: str, job: Any, log: IO[bytes], server: ForkServer | None = None) -> None:
        """The process is forked from `server`, or is a new interpreter if there is no living fork server."""
        self.name, self._job, self._log, self._server = name, job, log, server
        self._is_broker = isinstance(job, list)
        self.start()

    def start(self) -> None:
        forked = self._server.fork(self.name, self._log) if self._server else None
        pipe = subprocess.PIPE
        self._popen = forked or start_module("child", self.name, stdin=pipe, stdout=pipe, stderr=self._log)
        self._job_sender = threading.Thread(target=self._send_job, args=(self._popen.stdin,), daemon=True)
        self._job_sender.start()

    def _send_job(self, pipe: IO[bytes]) -> None:
        with suppress(OSError, ValueError):  # it died first, which `status` will show
            pickle.dump(self._job, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()

    def status(self) -> int | None:
        """The exit status, or None while the process runs."""
        return self._popen.poll()

    def stop(self) -> str:
        """End the process and its descendants. Returns the reason for its exit."""
        popen = self._popen
        if not popen.stdout or popen.stdout.closed or not popen.stdin:
            return ""
        if hasattr(os, "killpg") and (popen.poll() is None or self._is_broker):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(popen.pid, signal.SIGKILL)
        # Just after a fork, a service has no process group yet, so it is also killed directly. The child that runs
        # the broker is not: on a system without groups, it has to kill nats-server once its input closes.
        if not self._is_broker and popen.poll() is None:
            popen.kill()
        self._job_sender.join()
        with suppress(OSError):
            popen.stdin.close()
        status = popen.wait()
        with popen.stdout as output:
            exit_reason = output.read().decode(errors="replace")
        return exit_reason or (f"killed by {signal.Signals(-status).name}" if status < 0 else f"exit status {status}")
