"""The parsers that are fuzzed, each called as the product calls it."""

from contextlib import suppress
from functools import cache
from pathlib import PureWindowsPath

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.formats.case import read_case
from feedermarket_core.protocol.codec import UnreadableError, decode
from feedermarket_core.readers.feeders.opendss import words
from feedermarket_core.readers.feeders.opendss.script import DssScript
from feedermarket_core.readers.feeders.read import read_feeder
from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.table import read_table
from feedermarket_core.readers.table.files import first_rows
from feedermarket_core.readers.tariff import read_tariff
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.scenario.settings import Scenario
from tests.fuzz import samples
from tests.fuzz.verdict import Target

_STREET = samples.EXAMPLES.parent / "street.toml"
_ZONE = "Australia/Sydney"
_SETTING = rf"({'|'.join(Scenario.model_fields)})\b"
_LARGEST_COUNT_BUILT = 100  # a few bytes may rightly ask for a million homes, and the caps are not meant for those


def _built(scenario, settings):
    """The fleet of a short run. Its refusals are of the settings, and of how the files fit them."""
    with suppress(InputError):
        loaded = load_scenario(scenario, {"time.steps": 2, "time.horizon": 2} | settings)
        if max(loaded.fleet.aggregators or 0, loaded.fleet.homes_per_aggregator or 0) <= _LARGEST_COUNT_BUILT:
            return build_scenario(loaded).fleet.arrays()
    return None


def _without_gaps(values):
    return values[~np.isnan(values)]


def _series_settings(path, section):
    scenario = path.with_name("scenario.toml")
    settings = getattr(load_scenario(scenario if scenario.exists() else None, {}), section)
    return settings.model_copy(update={"file": path})


def table(path):
    first_rows(path)
    found = read_table(path, ["from", "to", "r_ohm"])
    if found.find("at", "B") is not None:
        found.times(found.columns[found.require("at", "B")])
    return _without_gaps(found.numbers(found.require("r_ohm", "C")))


def meter_totals(path):
    found = read_meters(_series_settings(path, "meters"), _ZONE)
    start = found.span(_ZONE)[0]
    with suppress(InputError):  # the run may meet a gap
        return found.net_import_kwh, found.peak_solar_kw(), found.series(start, 2, 30, _ZONE)
    return found.net_import_kwh


def meters(path):
    return meter_totals(path), _built(None, {"meters.file": path, "fleet.aggregators": 1})


def prices(path):
    return read_tariff(_series_settings(path, "tariff"), _ZONE).levels, _built(_STREET, {"tariff.file": path})


def feeder(path):
    """The feeder in its usual model, and by phase where the file allows that."""
    files = [read_feeder(path)]
    with suppress(InputError):
        files.append(read_feeder(path, phases="each"))
    for file in files:
        assert {load.node for load in file.loads} <= set(file.feeder.nodes())
    return files


def line_table(path):
    return feeder(path), _built(None, {"feeder.file": path, "feeder.background": "all", "fleet.aggregators": 2})


class _ConfinedScript(DssScript):
    """A script that finds no file outside its own folder, whatever a mutation has made of its paths."""

    def _find(self, written):
        path = PureWindowsPath(written)
        return None if path.anchor or written.startswith(("/", "\\")) or ".." in path.parts else super()._find(written)


def opendss(path):
    """Flatten a script, which is all that our own code parses. OpenDSS is not started."""
    scratch = path.with_name("scratch")
    scratch.mkdir()
    harmless = (*words.EDITS, *words.PASSED, "more", "set", "solve", "buscoords", "latlongcoords")
    for command in _ConfinedScript(path, scratch).commands:
        first = command.text.split()[0]
        assert "=" in first or first in harmless, f"{command.text[:100]!r} is passed on"


@cache
def _context(run):
    return RunFolder(samples.STORED / run).context


def message(path):
    decode(path.read_bytes(), None)
    return decode(path.read_bytes(), _context(path.stem))


def scenario(path):
    return load_scenario(path, {}), _built(path, {})


def case(path):
    found = read_case(path)
    return found, found.window().fleet.arrays()


def fleet(path):
    settings = {"time.steps": 2, "time.horizon": 2, "fleet.file": path}
    return build_scenario(load_scenario(_STREET, settings)).fleet.arrays()


TARGETS = {
    "tables": Target(table, samples.tables),
    "times": Target(meter_totals, samples.times, other_place=_SETTING),
    "nem12": Target(meters, samples.nem12, other_place=_SETTING),
    "matlab": Target(feeder, samples.matlab),
    "opendss": Target(opendss, samples.opendss),
    "messages": Target(message, samples.messages, UnreadableError, other_place=r"\S"),  # the caller names the sender
    "meters": Target(meters, samples.meters, other_place=_SETTING),
    "prices": Target(prices, samples.prices, other_place=_SETTING),
    "scenario": Target(scenario, samples.scenarios),
    "case": Target(case, samples.cases),
    "fleet": Target(fleet, samples.fleets, other_place=_SETTING),
    "lines": Target(line_table, samples.line_tables),
    "pandapower": Target(feeder, samples.pandapower),
}
