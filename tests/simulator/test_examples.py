"""`examples`, which copies the example files."""

from tests.generated import ROOT


def test_it_copies_the_examples_and_keeps_what_the_user_has_changed(cli, tmp_path):
    scenario, meters = tmp_path / "tutorial" / "street.toml", tmp_path / "tutorial" / "meters.csv"
    assert cli("examples", tmp_path)[0] == 0
    assert list(tmp_path.rglob("*.pyc")) == []
    scenario.write_text("mine")
    meters.unlink()
    assert cli("examples", tmp_path)[1].startswith("Wrote 1 file to")
    assert scenario.read_text() == "mine"
    assert meters.read_bytes() == (ROOT / "examples" / "tutorial" / "meters.csv").read_bytes()


def test_a_file_in_the_folders_place_is_refused(cli, tmp_path):
    (tmp_path / "notes").write_text("mine")
    status, _, errors = cli("examples", tmp_path / "notes")
    assert (status, "is a file" in errors, (tmp_path / "notes").read_text()) == (2, True, "mine")
