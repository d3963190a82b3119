"""The harness catches each kind of fault that is planted in a parser."""

import pytest

from tests.fuzz.campaign import input_of, verdicts
from tests.fuzz.capped import CappedProcess
from tests.fuzz.planted import TARGET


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
