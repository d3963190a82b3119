"""Have OpenDSS itself solve a script, in another process."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError, missing_extra
from feedermarket_core.readers.feeders.opendss import engine
from feedermarket_core.readers.feeders.opendss.description import Description
from feedermarket_core.readers.feeders.opendss.engine.solutions import Repair
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.positive_sequence import is_one_phase_for_three, three_phased
from feedermarket_core.readers.feeders.opendss.script import LEAST_LENGTH, DssScript

_MOST_SECONDS = 120


def solved_script(path: Path, by_phase: bool, repairs: Sequence[Repair] = ()) -> tuple[Description, Findings]:
    """The description of the circuit as OpenDSS solves it, and the notes and warnings about the script."""
    if find_spec("opendssdirect") is None:
        raise missing_extra(f"{path}: reading OpenDSS files", "opendss")
    with TemporaryDirectory(prefix="feedermarket-") as scratch:
        script = DssScript(path, Path(scratch), limits.BUSES if by_phase else limits.NODES)
        job = {"commands": [command.text for command in script.commands], "by_phase": by_phase, "repairs": repairs}
        circuit = _solve(job, Path(scratch), path)
    if "error" in circuit:
        place = path if circuit["command"] is None else script.commands[circuit["command"]].place
        raise InputError(f"{place}: OpenDSS says: {_cause(circuit['error'])}.")
    findings = Findings(list(script.files))
    findings.note("Left out of the script, which is solved as one snapshot", *script.dropped)
    findings.note(f"Lines of no length are given {LEAST_LENGTH:g} of their unit", *script.lengthened)
    findings.warn("User-written models are never loaded, so these are left out", *script.models)
    if not circuit["is_settled"]:
        findings.warn_that("The controls do not come to rest in OpenDSS. Is a band narrower than one step?")
    if is_one_phase_for_three(circuit):
        circuit = three_phased(circuit)
        findings.note_that("The circuit is a positive-sequence one, so each element stands for three phases.")
    return circuit, findings


def _cause(error: str) -> str:
    """An error of OpenDSS in one line. Some repeat the whole command before their description, which is left out."""
    error = re.sub(r"\[file: .*", "", error).rpartition("Error Description:")[2]
    return " ".join(re.sub(r"\s*Probable Cause:", ". Probable cause:", error).split())[:400].rstrip(".")


def _solve(job: dict[str, Any], scratch: Path, path: Path) -> Description:
    question, answer = scratch / "job.json", scratch / "circuit.json"
    question.write_text(json.dumps(job))
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", engine.__name__, question.name, answer.name],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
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
