from functools import partial

import pytest

from tests.core.scenario.scenarios import build_script


@pytest.fixture
def write(tmp_path):
    def write(name, *lines):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


@pytest.fixture
def scripted(write):
    return partial(build_script, write)
