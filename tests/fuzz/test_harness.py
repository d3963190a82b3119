"""The harness catches each kind of fault that is planted in a parser."""

import os
import re
import warnings

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from tests.fuzz.campaign import input_of, verdicts
from tests.fuzz.capped import MEMORY_BYTES, CappedProcess
from tests.fuzz.verdict import Target


def planted(path):
    """A parser with the fault that its file names."""
    match path.read_bytes():
        case b"sound":
            return {"kw": [np.ones(2)]}
        case b"refusal":
            raise InputError(f"{path}: is faulty.")
        case b"crash":
            os.abort()
        case b"hang":
            re.fullmatch("(a+)+b", "a" * 100)
        case b"memory":
            bytearray(MEMORY_BYTES)
        case b"memory as a refusal":
            try:
                bytearray(MEMORY_BYTES)
            except MemoryError:
                raise InputError(f"{path}: cannot be read.") from None
        case b"warning":
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        case b"nan":
            return {"kw": [np.array([1, np.nan])]}
        case b"empty":
            raise InputError("")
        case b"enormous":
            raise InputError(f"{path}: {'x' * 5000}")
        case b"nameless":
            raise InputError("It is faulty.")
        case _:
            raise IndexError


def sound_samples():
    return [{"a.txt": b"sound"}]


TARGET = Target(planted, sound_samples)


@pytest.fixture(scope="module")
def process():
    with CappedProcess(cpu_seconds=0.5) as process:
        yield process


@pytest.mark.parametrize(
    ("fault", "outcome"),
    [
        ("crash", "a crash with status -6"),
        ("hang", "the cap on CPU time"),
        ("memory", "the cap on memory"),
        ("memory as a refusal", "the cap on memory"),
        ("exception", "IndexError"),
        ("warning", "RuntimeWarning"),
        ("nan", "a number that is not finite"),
        ("empty", "an empty refusal"),
        ("enormous", "an enormous refusal"),
        ("nameless", "a refusal that names no file"),
    ],
)
def test_a_planted_fault_is_found_and_the_next_input_is_still_judged(process, fault, outcome):
    verdict = process.examine(TARGET, {"a.txt": fault.encode()})
    assert verdict.is_find
    assert verdict.outcome.startswith(outcome)
    assert process.examine(TARGET, {"a.txt": b"refusal"}).outcome == "refused"


def test_a_find_is_saved_under_the_seed_that_gives_it_again(process, tmp_path):
    seed = next(seed for seed, verdict in verdicts(process, TARGET, range(10), tmp_path) if verdict.is_find)
    assert {"a.txt": (tmp_path / str(seed) / "a.txt").read_bytes()} == input_of(TARGET, seed)
    assert (tmp_path / f"{seed}.txt").read_text().startswith("IndexError")
