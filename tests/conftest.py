import shutil

import hypothesis
import pytest
from filelock import FileLock

import feedermarket
from tests import circuits, lane
from tests.stack import LONGER, MEMORY, NATS, SMALL

# Every property-based test is seeded, and none is timed.
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def run_once(tmp_path_factory, worker_id):
    """Runs a scenario once for all test processes, by default in memory. Tests must not change its folder."""
    base = tmp_path_factory.getbasetemp()
    base = base if worker_id == "master" else base.parent

    def run_once(name, settings):
        with FileLock(base / f"{name}.lock"):
            if not (base / name).exists():
                feedermarket.run(out=base / name, settings=MEMORY | settings)
        return base / name

    return run_once


@pytest.fixture(scope="session")
def small_run(run_once):
    return run_once("small", SMALL)


@pytest.fixture(scope="session")
def small_nats_run(run_once):
    return run_once("small-nats", SMALL | NATS)


@pytest.fixture(scope="session")
def longer_run(run_once):
    return run_once("longer", LONGER)


@pytest.fixture(scope="session")
def spilling_run(run_once):
    """The built-in street with AC-safe limits, and with so much solar that some is spilled at noon."""
    morning = {"time.start": "2012-12-06T06:00:00", "time.steps": 4, "time.horizon": 24}
    return run_once("spilling", {"preset": "australia", "fleet.solar_share": 1} | morning)


@pytest.fixture(scope="session")
def lane_settings(tmp_path_factory):
    return lane.settings_in(tmp_path_factory.mktemp("lane-inputs"))


@pytest.fixture(scope="session")
def lane_run(run_once, lane_settings):
    """A run with phases."""
    return run_once("lane", lane_settings)


@pytest.fixture(scope="session")
def street_settings(tmp_path_factory):
    return circuits.settings_in(tmp_path_factory.mktemp("street-inputs"), circuits.STREET, circuits.STREET_FLEET)


@pytest.fixture(scope="session")
def street_run(run_once, street_settings):
    """A run with phases, on four wires at low voltage."""
    return run_once("street", street_settings)


@pytest.fixture(scope="session")
def country_settings(tmp_path_factory):
    return circuits.settings_in(tmp_path_factory.mktemp("country-inputs"), circuits.COUNTRY, circuits.COUNTRY_FLEET)


@pytest.fixture(scope="session")
def country_run(run_once, country_settings):
    """A run with phases, whose regulators and capacitor move."""
    return run_once("country", country_settings)


@pytest.fixture
def copied_run(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "copy")


@pytest.fixture
def cli(capsys):
    """The command line in this process, which saves its start-up. Gives the exit status, the output and the errors."""
    from feedermarket.cli import execute

    def cli(*words):
        status = execute([str(word) for word in words])
        return status, *capsys.readouterr()

    return cli
