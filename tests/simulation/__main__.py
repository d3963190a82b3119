"""Simulate seeded faults under every design that promises recovery. Every run must end with the same tables."""

import argparse
import logging
import sys
import tempfile
from collections import Counter
from itertools import count

from tests.simulation.cases import CASES
from tests.simulation.runs import Simulation


def replay(name, seed, scratch):
    """Print all that happens in one run."""
    outcome = Simulation(name, scratch).run(seed)
    for seconds, point, fault in outcome.trace:
        print(f"{seconds:11.6f}", *point, fault or "")
    sys.exit("\n".join(outcome.problems) or 0)


def campaign(names, first_seed, faults, scratch):
    """Run each case with one seed after another, until so many faults have struck."""
    simulations, struck, failures = {name: Simulation(name, scratch) for name in names}, Counter(), 0
    for seeds in count(1):
        seed = first_seed + seeds - 1
        for name, simulation in simulations.items():
            outcome = simulation.run(seed)
            struck += outcome.faults
            if outcome.problems:
                failures += 1
                print(f"--case {name} --replay {seed}: {outcome.problems[:3]}", flush=True)
        if struck.total() >= faults:
            break
    print(f"{struck.total():,} faults in {seeds * len(names):,} runs, of which {failures} failed: {dict(struck)}")
    sys.exit(failures > 0)


def main():
    parser = argparse.ArgumentParser("python -m tests.simulation", description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--case", choices=CASES, action="append", help="by default, all")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one run of one case, event by event")
    asked = parser.parse_args()
    names = asked.case or list(CASES)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        if asked.replay is None:
            campaign(names, asked.seed, asked.faults, scratch)
        else:
            replay(names[0], asked.replay, scratch)


if __name__ == "__main__":
    main()
