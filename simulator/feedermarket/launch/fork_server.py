"""A process that imports the services' libraries once, and forks a copy of itself for each service.

Importing takes each service over a second, and a fork a few milliseconds. The launcher cannot fork itself: it has
threads, and it holds every aggregator's data. `multiprocessing`'s fork server would run the user's script again.

A request is the service's name with four file descriptors: its standard input, output and error, and a pipe on which
the server reports its process id and later its exit status. The server lives only while the launcher's socket is open.
"""

import gc
import os
import select
import signal
import socket
import sys
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from feedermarket.launch import child

_SHARED_MODULES = (
    "feedermarket.launch.in_process",
    "feedermarket.launch.nats_job",
    "feedermarket_services.aggregator.host",
    "feedermarket_services.aggregator.share",
    "feedermarket_services.coordinator.service",
    "feedermarket_services.dnsp",
    "feedermarket_services.recorder.service",
    "feedermarket_core.solvers.fast.clearing",
    "uvloop",
)


def main() -> NoReturn:
    gc.disable()
    for module in _SHARED_MODULES:
        import_module(module)
    import_module("feedermarket_core.base.jit").prepare_numba()
    gc.freeze()  # a collection would write to every object, and so copy the pages that the services share
    requests, (wakeup_read, wakeup_write) = socket.socket(fileno=os.dup(0)), os.pipe()
    os.set_blocking(wakeup_write, False)
    signal.set_wakeup_fd(wakeup_write)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    reports: dict[int, int] = {}  # each living service's pipe, by its process id
    while True:
        ready, _, _ = select.select([requests.fileno(), wakeup_read], [], [])
        if wakeup_read in ready:
            os.read(wakeup_read, 1000)
            _report_exits(reports)
        if requests.fileno() in ready:
            name, descriptors, _, _ = socket.recv_fds(requests, 1000, 4)
            if not name:
                os._exit(0)
            *streams, report = descriptors
            if not (pid := os.fork()):
                _become_service(
                    name.decode(), streams, [requests.detach(), wakeup_read, wakeup_write, report, *reports.values()]
                )
            for stream in streams:
                os.close(stream)
            reports[pid] = report
            _report(report, pid)


def _become_service(name: str, streams: list[int], server_descriptors: list[int]) -> NoReturn:
    from setproctitle import setproctitle

    os.setsid()
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    for descriptor in (*streams, *server_descriptors):
        os.close(descriptor)
    setproctitle(f"{child.__name__} {name}")  # as `ps` shows a service that was not forked
    sys.argv[1:] = [name]
    child.main()


def _report_exits(reports: dict[int, int]) -> None:
    while reports:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if not pid:
            return
        if (report := reports.pop(pid, None)) is not None:
            _report(report, os.waitstatus_to_exitcode(status))
            os.close(report)


def _report(pipe: int, number: int) -> None:
    with suppress(OSError):  # the launcher has stopped listening
        os.write(pipe, b"%d\n" % number)


if __name__ == "__main__":
    main()
