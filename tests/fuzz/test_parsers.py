"""The quick share of the fuzzing: the first seeds of each target."""

import pytest

from tests.fuzz.campaign import verdicts
from tests.fuzz.capped import CappedProcess
from tests.fuzz.targets import TARGETS

INPUTS = dict.fromkeys(TARGETS, 20) | {"messages": 300, "opendss": 40, "matlab": 30, "tables": 30, "case": 30}


@pytest.fixture(scope="module")
def process():
    with CappedProcess() as process:
        yield process


@pytest.mark.parametrize("name", TARGETS)
def test_a_mutated_input_is_read_or_clearly_refused(process, name, tmp_path):
    found = dict(verdicts(process, TARGETS[name], range(INPUTS[name]), tmp_path))
    finds = {seed: verdict for seed, verdict in found.items() if verdict.is_find}
    assert not finds, f"Replay one with: python -m tests.fuzz {name} --inputs 1 --seed {min(finds)}"
    assert {verdict.outcome for verdict in found.values()} == {"read", "refused"}
