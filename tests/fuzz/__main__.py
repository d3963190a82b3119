"""Runs a campaign. Each input follows from its target and its seed, so `--inputs 1 --seed S` replays a find."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from tests.fuzz.campaign import verdicts
from tests.fuzz.capped import CappedProcess
from tests.fuzz.targets import TARGETS


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"by default, all of {', '.join(TARGETS)}")
    parser.add_argument("--inputs", type=int, default=2000, help="for each target")
    parser.add_argument("--seed", type=int, default=0, help="of the first input; the others count up from it")
    parser.add_argument("--out", type=Path, default=Path("runs/fuzz"), help="the folder for the finds")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"no target {min(unknown)!r}. The targets are {', '.join(TARGETS)}.")
    seeds = range(options.seed, options.seed + options.inputs)
    finds = 0
    with CappedProcess() as process:
        for name in options.targets or TARGETS:
            outcomes, out = Counter(), options.out / name
            for seed, verdict in verdicts(process, TARGETS[name], seeds, out):
                finds += verdict.is_find
                outcomes[verdict.outcome] += 1
                if verdict.is_find and outcomes[verdict.outcome] == 1:
                    print(f"{name}, seed {seed}: {verdict.outcome}. See {out / str(seed)}.txt", flush=True)
            print(f"{name}: {'; '.join(f'{count:,} × {what}' for what, count in outcomes.most_common())}", flush=True)
    return 1 if finds else 0


if __name__ == "__main__":
    sys.exit(main())
