import pytest

from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.meters.settings import MeterSettings


@pytest.fixture
def write(tmp_path):
    def write(content, name="meters.csv"):
        path = tmp_path / name
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read lines, text, bytes or a path as meter data, for a run in Sydney."""

    def read(content, run_zone="Australia/Sydney", **settings):
        path = write(content) if isinstance(content, list | str | bytes) else content
        return read_meters(MeterSettings(file=path, **settings), run_zone)

    return read
