"""Kill services, the broker and whole process trees at seeded moments. Every run must end with the same tables."""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil

import feedermarket
from tests.stack import LONGER, MEMORY, differences, is_alive, launched, wait_for

VICTIMS = ("broker", "clock", "dnsp", "coordinator", "recorder", "aggregators-1", "aggregators-2", "everything")


def kill(processes):
    killed = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
            killed += 1
    wait_for(lambda: not any(map(is_alive, processes)))
    return killed > 0


def disturbed_run(path, settings, rng, victims):
    """Kills as many of `victims` as the run lasts for, and takes those off the list. Returns them."""
    killed = []
    while True:
        with launched(path, None if path.exists() else settings) as run:
            while victims and run.popen.poll() is None:
                if len(killed) % 3 == 0 or rng.random() < 0.7 or killed[-1] == "everything":
                    run.wait_for_round(run.rounds() + 1)  # or else this one falls while the last is being mended
                time.sleep(rng.uniform(0, 0.08))
                alive = run.processes()
                chosen = [run.parent, *alive.values()] if victims[0] == "everything" else [alive.get(victims[0])]
                if alive and all(chosen) and kill(chosen):
                    killed.append(victims.pop(0))
                    if killed[-1] == "everything":
                        break
            else:
                if run.finish():
                    raise AssertionError(f"the run failed after the kills {killed}:\n{run.stderr}")
                return killed


def main():
    parser = argparse.ArgumentParser("python -m tests.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    rng, done = random.Random(asked.seed), Counter()
    victims = [name for _ in range(asked.kills) for name in rng.sample(VICTIMS, len(VICTIMS))][: asked.kills]
    with tempfile.TemporaryDirectory() as scratch:
        calm = feedermarket.run(out=Path(scratch, "calm"), settings=LONGER | MEMORY).path
        for number in count(1):
            killed = disturbed_run(path := Path(scratch, str(number)), LONGER, rng, victims)
            if problems := differences(path, calm) + feedermarket.open_run(path).verify():
                sys.exit(f"run {number} is wrong after the kills {killed}: {problems}")
            done.update(killed)
            print(f"run {number}: {len(killed)} kills, the same tables, and it verifies", flush=True)
            if not victims:
                return print(f"{done.total()} kills: {dict(done)}")


if __name__ == "__main__":
    main()
