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
    def __init__(self, name: str, job: Any, log: IO[bytes], server: ForkServer | None = None) -> None:
        """It is forked from the `server`, or started anew if there is none or that has died."""
        self.name, self._job, self._log, self._server = name, job, log, server
        self.start()

    def start(self) -> None:
        forked = self._server.fork(self.name, self._log) if self._server else None
        pipe = subprocess.PIPE
        self._popen = forked or start_module("child", self.name, stdin=pipe, stdout=pipe, stderr=self._log)
        self._feeding = threading.Thread(target=self._feed, args=(self._popen.stdin,), daemon=True)
        self._feeding.start()

    def _feed(self, pipe: IO[bytes]) -> None:
        with suppress(OSError, ValueError):  # it died first, which `status` will show
            pickle.dump(self._job, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()

    def status(self) -> int | None:
        return self._popen.poll()

    def stop(self) -> str:
        """End it and whatever it started. Returns its exit reason."""
        popen = self._popen
        if not popen.stdout or popen.stdout.closed or not popen.stdin:
            return ""
        if hasattr(os, "killpg") and (popen.poll() is None or isinstance(self._job, list)):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(popen.pid, signal.SIGKILL)
        # Just after a fork, a service has no group yet. Without process groups, the broker's keeper has to end it.
        if not isinstance(self._job, list) and popen.poll() is None:
            popen.kill()
        self._feeding.join()
        with suppress(OSError):
            popen.stdin.close()
        status = popen.wait()
        with popen.stdout as output:
            exit_reason = output.read().decode(errors="replace")
        return exit_reason or (f"killed by {signal.Signals(-status).name}" if status < 0 else f"exit status {status}")
