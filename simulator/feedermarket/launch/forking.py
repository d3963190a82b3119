"""The launcher's side of the fork server. Only Linux uses one: forking is unsafe on macOS, and Windows cannot."""

import os
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import IO

from feedermarket.launch.environment import start_module

_current: ContextVar["ForkServer | None"] = ContextVar("fork_server", default=None)


@contextmanager
def fork_server() -> Iterator["ForkServer | None"]:
    """The server that an enclosing block has started, or else a new one. None on a system other than Linux."""
    if sys.platform != "linux" or _current.get():
        yield _current.get()
        return
    server = ForkServer()
    before = _current.set(server)
    try:
        yield server
    finally:
        _current.reset(before)
        server.stop()


class ForkServer:
    """A running fork server, and the socket on which it takes requests."""

    def __init__(self) -> None:
        self._requests, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:  # if its imports fail, each service is started without it, and logs the cause
            self._popen = start_module(
                "fork_server", stdin=theirs, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )

    def fork(self, name: str, log: IO[bytes]) -> "Forked | None":
        """A service's process, once the server has finished importing. None if the server has died."""
        (their_input, our_input), (our_output, their_output), (reports, their_reports) = os.pipe(), os.pipe(), os.pipe()
        with suppress(OSError):
            socket.send_fds(self._requests, [name.encode()], [their_input, their_output, log.fileno(), their_reports])
        for descriptor in (their_input, their_output, their_reports):
            os.close(descriptor)
        pipes = os.fdopen(our_input, "wb"), os.fdopen(our_output, "rb"), os.fdopen(reports, "rb", buffering=0)
        pid = b""
        try:
            pid = pipes[2].readline()
        finally:
            for pipe in () if pid else pipes:
                pipe.close()
        return Forked(int(pid), *pipes) if pid else None

    def stop(self) -> None:
        self._requests.close()
        self._popen.kill()
        self._popen.wait()


class Forked:
    """A service that the fork server has started, with as much of `subprocess.Popen` as `Process` uses."""

    def __init__(self, pid: int, stdin: IO[bytes], stdout: IO[bytes], reports: IO[bytes]) -> None:
        self.pid, self.stdin, self.stdout, self._reports = pid, stdin, stdout, reports
        self._status: int | None = None

    def poll(self) -> int | None:
        return self._wait(timeout_ms=0)

    def wait(self) -> int:
        return self._wait(timeout_ms=None) or 0

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)

    def _wait(self, timeout_ms: int | None) -> int | None:
        """The exit status, once the service's output has closed. If the server died first, it counts as killed."""
        if self._status is None:
            closing = select.poll()
            closing.register(self.stdout, select.POLLHUP)
            if closing.poll(timeout_ms):
                with self._reports:
                    self._status = int(self._reports.readline() or -signal.SIGKILL)
        return self._status
