"""The stored samples, and what each release has promised to keep."""

import ast
import json
from pathlib import Path

STORED = Path(__file__).parents[1] / "stored"
RELEASES = sorted((STORED / "releases").iterdir())
FIRST_RELEASE = STORED / "releases" / "0.1.0"


def public_names(folder):
    """Every name in the `surface.json` of this folder, as a tuple such as ("settings", "time", "steps")."""
    return set(_names_in(json.loads((folder / "surface.json").read_text(encoding="utf-8")), ()))


def _names_in(part, owner):
    if isinstance(part, dict):
        for name, content in part.items():
            yield (*owner, name)
            yield from _names_in(content, (*owner, name))
    elif isinstance(part, list):
        for spellings in part:  # an option can have two, as in "--follow -f"
            yield from ((*owner, name) for name in spellings.split())
    elif part == "attribute":
        yield (*owner, part)
    else:
        yield from ((*owner, parameter) for parameter in _parameters_of(part))


def _parameters_of(signature):
    """Each parameter's name. One that callers may pass by position is listed with its position too."""
    parameters = ast.parse(f"def function{signature}: ...").body[0].args
    yield from (parameter.arg for parameter in parameters.args + parameters.kwonlyargs)
    yield from (f"{parameter.arg} at {position}" for position, parameter in enumerate(parameters.args))
