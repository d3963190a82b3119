"""The public names and the stored samples of every release are kept. `tests/compatibility/` opens the samples."""

import json
from hashlib import sha256

import pytest

from tests.compatibility.releases import RELEASES, STORED, public_names
from tests.generated import ROOT, files

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_the_surface_the_schemas_and_the_reference_are_those_of_the_code():
    made = files()
    for path, text in made.items():
        read = json.loads if path.endswith(".json") else str
        assert read((ROOT / path).read_text(encoding="utf-8")) == read(text), f"{path}: run python -m tests.generated"
    assert {f"docs/schemas/{path.name}" for path in (ROOT / "docs" / "schemas").iterdir()} <= made.keys()


@each_release
def test_every_released_name_is_still_there(release):
    assert public_names(release) - public_names(ROOT / "tests") == set()


@pytest.mark.parametrize(
    ("before", "after", "lost"),
    [
        ('"reproduce"', '"repeat"', ("commands", "reproduce")),
        ('"--follow -f"', '"--follow"', ("commands", "log", "-f")),
        ('"horizon"', '"window"', ("settings", "time", "horizon")),
        ('"carried"', '"solved"', ("messages", "ac_check", "carried")),
        ("arrays=False", "matrices=False", ("python", "feedermarket.Run", "messages", "arrays")),
        ("(a, b, x0)", "(b, a, x0)", ("python", "feedermarket.Dynamics", "()", "a at 0")),
    ],
)
def test_a_name_that_is_lost_would_be_noticed(before, after, lost, tmp_path):
    surface = (ROOT / "tests" / "surface.json").read_text(encoding="utf-8")
    (tmp_path / "surface.json").write_text(surface.replace(before, after), encoding="utf-8")
    assert lost in public_names(ROOT / "tests") - public_names(tmp_path)


@each_release
def test_every_released_sample_is_unchanged(release):
    released = {name: digest for digest, name in map(str.split, (release / "SHA256SUMS").read_text().splitlines())}
    assert "run/run.json" in released
    assert {name: sha256((STORED / name).read_bytes()).hexdigest() for name in released} == released
