"""Hashes of a run's inputs, by which `resume` checks that they have not changed."""

import hashlib
from pathlib import Path

import numpy as np

from feedermarket_core.model.fleet import LABELS
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_core.scenario.file import input_files
from feedermarket_core.scenario.forecast import Forecast
from feedermarket_core.scenario.settings import Scenario


def fleet_fingerprint(forecast: Forecast, scenario: Scenario) -> str:
    """The SHA-256 of the fleet, its forecasts and the custom participants' parameters. Labels change no result."""
    participants = [(settings.class_name, settings.parameters) for settings in scenario.participants]
    digest = hashlib.sha256(repr((forecast.error, participants)).encode())
    arrays = [values for name, values in forecast.data.arrays().items() if name not in LABELS]
    if forecast.method_input is not None:
        arrays.append(forecast.method_input)
    for values in arrays:
        digest.update(values.astype(np.float32).tobytes())  # coarse, so that the last bit of exp() does not count
    return digest.hexdigest()


def hashes_of_inputs(
    scenario: Scenario, feeder_files: list[Path], participants: dict[str, CustomParticipant]
) -> dict[str, str]:
    """The SHA-256 of each input file, by the setting that names it."""
    files = {key: [path] for key, path in input_files(scenario).items()}
    if feeder_files:
        files["feeder.file"] = feeder_files
    code_files = [participant.file for participant in participants.values() if not participant.is_shipped]
    if any(code_files):
        # Under "participants", the first release hashed the shipped classes' file too, which changes with a release.
        key = "participants" if len(code_files) == len(participants) else "participants.model"
        files[key] = [path for path in dict.fromkeys(code_files) if path]
    hashes = {}
    for key, paths in files.items():
        digest = hashlib.sha256()
        for path in paths:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)  # noqa: B023
        hashes[key] = digest.hexdigest()
    return hashes
