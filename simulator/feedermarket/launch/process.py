"""One supervised process, seen from its parent."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

# The solver runs its own threads. Idle BLAS threads would spin against them, and their count can change a sum's order.
ONE_BLAS_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Without these, glibc hands the solver's memory back after every call, and each round pays for the pages again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}


class Process:
    def __init__(self, name: str, job: Any, log: IO[bytes]) -> None:
        self.name, self._job, self._log = name, job, log
        self.start()

    def start(self) -> None:
        # In its own session, Ctrl-C reaches the parent alone, which then ends everything in order.
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-m", "feedermarket.launch.child", self.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=_KEEP_MEMORY | os.environ | ONE_BLAS_THREAD,
            start_new_session=True,
        )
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
        elif not isinstance(self._job, list):  # without process groups, the broker's keeper has to end it
            popen.kill()
        self._feeding.join()
        with suppress(OSError):
            popen.stdin.close()
        status = popen.wait()
        with popen.stdout as output:
            exit_reason = output.read().decode(errors="replace")
        return exit_reason or (f"killed by {signal.Signals(-status).name}" if status < 0 else f"exit status {status}")
