"""Reads a job from the JSON file named first, and writes the circuit's description to the file named second."""

import json
import sys
from pathlib import Path

from feedermarket_core.readers.feeders.opendss.engine.solutions import describe

if __name__ == "__main__":
    # OpenDSSDirect.py loads pandas if it can, which takes longer than all the rest.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    job, answer = map(Path, sys.argv[1:])
    answer.write_text(json.dumps(describe(**json.loads(job.read_text()))))
