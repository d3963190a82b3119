import argparse
import os
import platform
from functools import partial
from pathlib import Path

from feedermarket.launch.environment import ONE_BLAS_THREAD


def main() -> None:
    os.environ.update(ONE_BLAS_THREAD)  # as in a run, and before NumPy loads
    from benchmarks import meter_file, refusals, runs, windows

    parts = {
        "window": lambda: windows.against_other_routes(asked.case),
        "feeder": windows.long_feeder,
        "help": runs.help_text,
        "meters": meter_file.full_year,
        "refusals": refusals.past_the_limits,
        "first": runs.first_day,
        "day": runs.default_day,
        "ac": runs.ac_safe_day,
        "admm": runs.admm_day,
        "phases": lambda: runs.with_phases(asked.feeder or [Path(__file__).parents[1] / "examples/data/village.dss"]),
        "3000": runs.ten_times,
        "fortnight": runs.fortnight,
        "30000": runs.hundred_times,
    }
    parser = argparse.ArgumentParser("python -m benchmarks", description="All parts take about half an hour.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default, all")
    parser.add_argument("--case", type=Path, help="the window to time, in place of the default day's first")
    parser.add_argument("--feeder", type=Path, action="append", help="a feeder file for the part phases; repeatable")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - parts.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    say = partial(print, file=os.fdopen(os.dup(1), "w"), flush=True)
    os.dup2(2, 1)  # HiGHS prints a banner whatever it is told, which would land in the table
    say(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    say("| Work | Measured | Target | Holds |\n|---|---|---|---|")
    for name in asked.parts or parts:
        for row in parts[name]():
            holds = {True: "yes", False: "NO", None: ""}[row.holds]
            say(f"| {row.work} | {row.measured} | {row.target} | {holds} |")


if __name__ == "__main__":
    main()
