"""Real runs for tests: the command line in its own process, and the processes that it starts."""

import gzip
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq

import feedermarket
from feedermarket_core.record.account import Account
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.tables import table_names

# Ten aggregators around noon, on a feeder weak enough that its upper voltage limit is priced.
SMALL = {
    "fleet.aggregators": 10,
    "feeder.base_kv": 0.4,
    "time.start": "2012-12-06T11:00:00",
    "time.steps": 4,
    "time.horizon": 12,
}
LONGER = SMALL | {"time.steps": 60}
MEMORY, NATS = {"bus.transport": "memory"}, {"bus.transport": "nats"}
_TIMINGS = ("round_s", "solve_s", "lag_s", "messages", "bytes", "discarded", "restarts")
# These are rounding errors themselves, and a solver that was just compiled rounds otherwise than one from the cache.
_RESIDUALS = ("own_limits_kw", "balance_share", "row_share", "gap_share", "dual_c_per_kwh")


def as_options(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def command_line(*words):
    return [sys.executable, "-m", "feedermarket", *map(str, words)]


def command(*words, **options):
    return subprocess.run(command_line(*words), capture_output=True, text=True, timeout=200, check=False, **options)


def wait_for(look, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        if time.monotonic() > deadline:
            raise TimeoutError("what was waited for did not happen")
        time.sleep(0.01)
    return found


def fetch(url, data=None, **headers):
    """The status and the text, or None while nothing listens."""
    request = urllib.request.Request(url, data, {key.replace("_", "-"): value for key, value in headers.items()})
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30)
    except urllib.error.HTTPError as refusal:
        response = refusal
    except OSError:
        return None
    with response:
        return response.status, response.read().decode()


def files_that_hold(folder, *texts):
    """The names of the files under `folder` that hold any of these texts, also when they are unpacked."""
    found = []
    for path in filter(Path.is_file, folder.rglob("*")):
        data = path.read_bytes()
        if path.suffix == ".gz":
            data += gzip.decompress(data)
        elif path.suffix == ".parquet":
            data += repr(pq.read_table(path).to_pydict()).encode()
        if any(str(text).encode() in data for text in texts):
            found.append(path.name)
    return found


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Launched:
    """A `feedermarket` command in the background, which writes the run in `path`."""

    def __init__(self, path, *words):
        self.path = path
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        self.popen = subprocess.Popen(command_line(*words), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        signal.signal(signal.SIGINT, before)
        self.parent = psutil.Process(self.popen.pid)

    def rounds(self):
        return len(list((self.path / "log").glob("0*.jsonl.gz")))

    def wait_for_round(self, count):
        wait_for(lambda: self.rounds() >= count or self.popen.poll() is not None)

    def processes(self):
        """Its living descendants by name. The broker is the server itself, and "keeper" the process that holds it."""
        found = {}
        with suppress(psutil.NoSuchProcess):
            for child in self.parent.children(recursive=True):
                with suppress(psutil.Error, IndexError):
                    words = " ".join(child.cmdline()).split()
                    if "--jetstream" in words:
                        found["broker"] = child
                    elif words[-1] == "feedermarket.launch.fork_server":
                        found["fork server"] = child
                    elif words[-2] == "feedermarket.launch.child":
                        found["keeper" if words[-1] == "broker" else words[-1]] = child
        return found

    def process(self, name):
        return wait_for(lambda: self.processes().get(name))

    def finish(self):
        self.stdout, self.stderr = self.popen.communicate(timeout=200)
        return self.popen.returncode


@contextmanager
def launched(path, settings=None, *options):
    """Runs `settings` into `path`, or without them resumes it."""
    words = ["resume", path] if settings is None else ["run", "--out", path, *as_options(settings)]
    run = Launched(path, *words, *options)
    try:
        yield run
    finally:
        run.popen.kill()
        run.popen.communicate()


def differences(first, second, share=1e-6):
    """The columns in which two runs differ by more than `share` of the column's largest value, timings aside."""
    found = []
    # A line of the account is what is left of incomes that may cancel, so its rounding is of their size.
    largest_income_c = feedermarket.open_run(first).dispatch.energy_income_c.abs().max()
    for name in table_names(RunFolder(first).setup):
        one, other = (feedermarket.open_run(path).table(name) for path in (first, second))
        if one.shape != other.shape:
            found.append(f"{name} has {one.shape} and {other.shape}")
            continue
        for key in one.columns.difference(_TIMINGS + _RESIDUALS):
            if one[key].dtype.kind == "f":
                least_size = largest_income_c if name == "totals" and key in Account._fields else 0
                allowed = share * one[key].abs().fillna(0).to_numpy().max(initial=least_size)
                same = np.allclose(one[key], other[key], rtol=0, atol=allowed, equal_nan=True)
            else:
                same = one[key].equals(other[key])
            found += [] if same else [f"{name}.{key}"]
    return found
