"""Reading a synthetic meter file of Ausgrid's layout and full size."""

import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, timed
from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.meters.settings import MeterSettings

_SKIPPED_HOUR = (date(2012, 10, 7), slice(4, 6))


def write_ausgrid_year(path: Path, homes: int = 300, with_controlled_load: int = 140, seed: int = 0) -> float:
    """Write July 2012 to June 2013, which by default is 270,100 rows. Returns the net import in kWh."""
    random = np.random.default_rng(seed)
    days = [date(2012, 7, 1) + timedelta(days) for days in range(365)]
    ends = [f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30)]
    kwh_text = np.array([f"{wh / 1000:g}" for wh in range(2000)], object)
    hours = np.arange(48) / 2
    active = {"GC": hours >= 0, "CL": hours < 4, "GG": (hours > 6) & (hours < 19)}
    net_wh = 0
    with path.open("w", newline="\r\n") as file:
        file.write('"Synthetic data, in the layout of Ausgrid\'s solar home files"' + "," * 53 + "\n")
        file.write(f"Customer,Generator Capacity,Postcode,Consumption Category,date,{','.join(ends)},Row Quality\n")
        for home in range(1, homes + 1):
            for category in ("GC", "CL", "GG") if home <= with_controlled_load else ("GC", "GG"):
                wh = random.integers(0, 2000, (len(days), 48)) * active[category]
                wh[days.index(_SKIPPED_HOUR[0]), _SKIPPED_HOUR[1]] = 0
                net_wh += int(wh.sum()) * (-1 if category == "GG" else 1)
                for day, cells in zip(days, kwh_text[wh], strict=True):
                    file.write(f"{home},1.5,2000,{category},{day.day}/{day:%m/%Y},{','.join(cells)},\n")
    return net_wh / 1000


def full_year() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
        path = Path(folder, "year.csv")
        written_kwh = write_ausgrid_year(path)
        seconds, peak_gb, read_kwh = fresh_process.submit(_read, path).result()
    if abs(read_kwh - written_kwh) > 1e-3:
        raise RuntimeError(f"{written_kwh} kWh were written and {read_kwh} read")
    measured = f"{seconds:.1f} s, {peak_gb:.2f} GB"
    yield Row("Reading 270,100 rows of meter data", measured, "5 s, 1 GB", seconds <= 5 and peak_gb <= 1)


def _read(path: Path) -> tuple[float, float, float]:
    seconds, meters = timed(lambda: read_meters(MeterSettings(file=path), "Australia/Sydney"))
    # Linux only. getrusage will not do: a new process inherits its parent's peak there.
    (peak_kib,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return seconds, int(peak_kib) * 1024 / 1e9, meters.net_import_kwh
