"""Runs the parts of the benchmark that are named, and prints a Markdown table of their results."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from feedermarket.launch.environment import ONE_BLAS_THREAD


def main() -> None:
    os.environ.update(ONE_BLAS_THREAD)  # as in a run, and before NumPy loads
    from benchmarks import against_opendss, feeders, growth, meter_file, refusals, runs, windows
    from benchmarks.measure import Row

    def with_public_feeders(part: Callable[[Path], Iterator[Row]]) -> Callable[[], Iterable[Row]]:
        return lambda: part(asked.feeders.resolve()) if asked.feeders else [Row("A public feeder", "needs --feeders")]

    parts: dict[str, Callable[[], Iterable[Row]]] = {
        "window": lambda: windows.against_other_routes(asked.case),
        "warm": windows.warm_windows,
        "feeder": windows.long_feeder,
        "help": runs.help_text,
        "meters": meter_file.full_year,
        "refusals": refusals.past_the_limits,
        "first": runs.first_day,
        "step": runs.one_step,
        "day": runs.default_day,
        "ac": runs.ac_safe_day,
        "admm": runs.admm_day,
        "untraded": runs.untraded,
        "compare": runs.designs,
        "verify": runs.equilibrium,
        "phases": lambda: feeders.own_feeders(
            asked.feeder or [Path(__file__).parents[1] / "examples/data/village.dss"]
        ),
        "flow": with_public_feeders(against_opendss.power_flows),
        "lv28": with_public_feeders(against_opendss.lv28_envelopes),
        "lv": with_public_feeders(feeders.lv_day),
        "ckt5": with_public_feeders(feeders.ckt5_day),
        "homes": growth.ten_times_the_homes,
        "customers": growth.ten_times_the_customers,
        "steps": growth.ten_times_the_steps,
        "million": growth.million_homes,
        "year": with_public_feeders(lambda folder: feeders.lv_year(folder, asked.days)),
    }
    parser = argparse.ArgumentParser("python -m benchmarks", description="All parts take about an hour.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default, all")
    parser.add_argument("--case", type=Path, help="the window to time, in place of the default day's first")
    parser.add_argument("--feeder", type=Path, action="append", help="a feeder file for the part phases; repeatable")
    parser.add_argument("--feeders", type=Path, help="the folder that holds LVTestCase, ckt5 and lv28")
    parser.add_argument("--days", type=int, default=365, help="the length of the part year")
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
