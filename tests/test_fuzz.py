"""Damaged files and messages end in a plain refusal or are read, and never in a traceback.

FUZZ_ROUNDS in the environment makes the runs longer. The feeder readers are fuzzed beside their own tests.
"""

import gzip
import os
import random
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.formats.case import read_case
from feedermarket_core.protocol.codec import UnreadableError, decode
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from tests.generated import ROOT

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))
DATA, STORED = ROOT / "examples" / "data", Path(__file__).parent / "stored"
ODD = [
    b"",
    b"-1",
    b"0",
    b"1e308",
    b"nan",
    b"inf",
    b"1e-320",
    b"9" * 30,
    b'"',
    b"[]",
    b"{}",
    b"null",
    b"true",
    b"\x00",
    b"\xff",
    b"\n",
    b",",
    b";",
]


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        words = list(re.finditer(rb"[\w.:-]+", data)) or [re.match(b"", data)]
        start, stop = rng.choice(words).span()
        other = rng.choice(words)
        data = rng.choice(
            [
                data[:start] + rng.choice(ODD) + data[stop:],
                data[:start] + rng.choice(ODD) + data[stop:],
                data[:start] + other[0] + data[stop:],
                data[:start] + data[other.end() :],
                data[: rng.randint(start, stop)],
            ]
        )
    return data


def builds(scenario=None, **settings):
    small = {"time.steps": 2, "time.horizon": 2}
    built = build_scenario(
        load_scenario(scenario, small | {key.replace("_", "."): value for key, value in settings.items()})
    )
    assert all(np.isfinite(values).all() for values in built.fleet.arrays().values())


STREET = ROOT / "examples" / "street.toml"
READERS = {
    "scenario": (STORED / "run" / "scenario.toml", builds),
    "case": (STORED / "case.json", lambda path: read_case(path).window()),
    "meters": (DATA / "meters.csv", lambda path: builds(meters_file=path, fleet_aggregators=1)),
    "nem12": (DATA / "meters_nem12.csv", lambda path: builds(meters_file=path, fleet_aggregators=1)),
    "fleet": (DATA / "fleet.csv", lambda path: builds(STREET, fleet_file=path)),
    "prices": (DATA / "prices.csv", lambda path: builds(STREET, tariff_file=path)),
    "lines": (DATA / "street.csv", lambda path: builds(feeder_file=path, feeder_background="all")),
}


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_or_refused(name, tmp_path):
    sample, read = READERS[name]
    whole = re.sub(rb"(?m)^#.*\n", b"", sample.read_bytes())
    path = tmp_path / sample.name
    rng = random.Random(name)
    refused = 0
    read(sample)
    for _ in range(ROUNDS):
        path.write_bytes(damaged(whole, rng))
        try:
            read(path)
        except InputError:
            refused += 1
    assert refused > ROUNDS / 4


def test_a_damaged_message_is_read_or_discarded():
    context = RunFolder(STORED / "run").context
    rng = random.Random(0)
    read = 0
    lines = gzip.decompress((STORED / "run" / "log" / "000001.jsonl.gz").read_bytes()).splitlines()[:-1]
    for _ in range(20 * ROUNDS):
        with suppress(UnreadableError):
            decode(damaged(rng.choice(lines).partition(b'"message":')[2][:-1], rng), context)
            read += 1
    assert 0 < read < 5 * ROUNDS
