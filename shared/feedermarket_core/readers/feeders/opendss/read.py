"""Read an OpenDSS script, by way of OpenDSS itself."""

import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from feedermarket_core.base.errors import InputError, missing_extra
from feedermarket_core.readers.feeders.network import ParsedNetwork
from feedermarket_core.readers.feeders.opendss import engine
from feedermarket_core.readers.feeders.opendss.balanced import balanced_equivalent
from feedermarket_core.readers.feeders.opendss.script import LEAST_LENGTH, DssScript

_MOST_SECONDS = 120


def read_opendss(path: Path) -> ParsedNetwork:
    if find_spec("opendssdirect") is None:
        raise missing_extra(f"{path}: reading OpenDSS files", "opendss")
    with TemporaryDirectory(prefix="feedermarket-") as scratch:
        script = DssScript(path, Path(scratch))
        circuit = _solve([command.text for command in script.commands], Path(scratch), path)
    if "error" in circuit:
        place = path if circuit["command"] is None else script.commands[circuit["command"]].place
        cause = " ".join(re.sub(r"\[file: .*", "", circuit["error"]).split())[:400].rstrip(".")
        raise InputError(f"{place}: OpenDSS says: {cause}.")
    network = ParsedNetwork("OpenDSS", list(script.files))
    balanced_equivalent(circuit, network)
    network.note("Left out of the script, which is solved as one snapshot", script.dropped)
    network.note(f"Lines of no length are given {LEAST_LENGTH:g} of their unit", script.lengthened)
    return network


def _solve(commands: list[str], scratch: Path, path: Path) -> dict[str, Any]:
    job, answer = scratch / "commands.json", scratch / "circuit.json"
    job.write_text(json.dumps(commands))
    try:
        done = subprocess.run(
            [sys.executable, "-P", engine.__file__, job.name, answer.name],
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: OpenDSS did not solve it within {_MOST_SECONDS} s.") from None
    if done.returncode or not answer.exists():
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        raise InputError(f"{path}: OpenDSS stopped with {last or f'status {done.returncode}'}. Does it solve there?")
    return json.loads(answer.read_text())
