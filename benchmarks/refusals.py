"""How soon, and with how much memory, a job past each limit is refused."""

import gzip
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row, measure_command
from feedermarket_core.base import limits


def _jobs(folder: Path) -> dict[str, list[str]]:
    def file(name: str, text: str) -> str:
        (folder / name).write_text(text)
        return str(folder / name)

    def sparse(name: str, size: int) -> str:
        with (folder / name).open("wb") as opened:
            opened.truncate(size)
        return str(folder / name)

    with gzip.open(folder / "bomb.json.gz", "wb", 1) as bomb:
        bomb.writelines(b" " * 10**7 for _ in range(limits.CASE_BYTES // 10**7 + 1))
    with (
        zipfile.ZipFile(folder / "bomb.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("m.csv", "w") as bomb_,
    ):
        bomb_.writelines(b"0" * 10**7 for _ in range(101))
    lines = "from,to,r_ohm,x_ohm\n" + "".join(f"{node},{node + 1},0.1,0.1\n" for node in range(limits.NODES))
    run, clear = ["run", "--out", str(folder / "run")], ["clear", "--out", str(folder / "result.json")]
    return {
        "aggregators": [*run, "--set", f"fleet.aggregators={limits.AGGREGATORS + 1}"],
        "steps": [*run, "--set", f"time.steps={limits.STEPS + 1}"],
        "horizon": [*run, "--set", f"time.horizon={limits.HORIZON + 1}"],
        "nodes": [*run, "--set", f"feeder.file={file('lines.csv', lines)}", "--set", "feeder.base_kv=11"],
        "scenario size": [*run, sparse("large.toml", limits.SCENARIO_BYTES + 1)],
        "scenario nesting": [*run, file("deep.toml", "seed = " + "[" * 100_000)],
        "case size": [*clear, sparse("large.json", limits.CASE_BYTES + 1)],
        "case, unzipped": [*clear, str(folder / "bomb.json.gz")],
        "case nesting": [*clear, file("deep.json", "[" * 100_000)],
        "meter file size": [*run, "--set", f"meters.file={sparse('large.csv', 2 * 10**9)}"],
        "meter file, unzipped": [*run, "--set", f"meters.file={folder / 'bomb.zip'}"],
    }


def past_the_limits() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        found = {name: measure_command(*words, status=2, every_s=0.02) for name, words in _jobs(Path(folder)).items()}
    slowest, largest = max(found, key=lambda name: found[name][0]), max(found, key=lambda name: max(found[name][1]))
    seconds, resident_gb = found[slowest][0], max(found[largest][1])
    measured = f"at most {seconds:.2f} s ({slowest}) and {resident_gb:.2f} GB ({largest})"
    yield Row(
        f"Refusing a job past each of {len(found)} limits", measured, "2 s, 0.5 GB", seconds <= 2 and resident_gb <= 0.5
    )
