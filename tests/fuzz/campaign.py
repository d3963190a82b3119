"""Runs the inputs of a range of seeds through one target, and saves the finds."""

import random

from tests.fuzz.mutations import mutated
from tests.fuzz.verdict import write_files


def input_of(target, seed):
    return mutated(target.samples(), random.Random(seed))


def verdicts(process, target, seeds, out):
    """Each seed with its verdict. A find's files and its description are saved in `out`, under its seed."""
    for seed in seeds:
        files = input_of(target, seed)
        verdict = process.examine(target, files)
        if verdict.is_find:
            write_files(files, out / str(seed))
            (out / f"{seed}.txt").write_text("\n".join(verdict), errors="replace")
        yield seed, verdict
