"""Reads a scenario file, and applies overrides to it."""

import logging
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_bytes
from feedermarket_core.base.validation import pasting_hint, text_of, validate
from feedermarket_core.formats.versions import check_format
from feedermarket_core.scenario.settings import FORMAT, Scenario
from feedermarket_core.scenario.settings.time import IN_HOURS

logger = logging.getLogger(__name__)

_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(f"(?:{_KEY_PART}){{{limits.KEY_PARTS}}}")  # tomllib's work grows with the square of its parts
SECTIONS = {
    name: field.annotation
    for name, field in Scenario.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
}


def _types_in(annotation: Any) -> tuple[Any, ...]:
    """The types that an annotation allows: the members of a union, or else the type itself."""
    if get_origin(annotation) is Annotated:
        return _types_in(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return tuple(inner for member in get_args(annotation) for inner in _types_in(member))
    return (annotation,)


_TYPES = {
    (section, name): _types_in(field.annotation)
    for section, model in SECTIONS.items()
    for name, field in model.model_fields.items()
}
PATH_KEYS = [key for key, types in _TYPES.items() if Path in types]


def load_scenario(path: Path | None, overrides: Mapping[str, Any]) -> Scenario:
    """Read and validate a scenario file, or the defaults, with `overrides` applied by their dotted keys.

    Paths in the file are relative to the file, and paths in `overrides` to the working folder.
    """
    content: dict[str, Any] = {}
    if path is not None:
        text = text_of(read_bytes(path, limits.SCENARIO_BYTES), str(path))
        if not text.strip():
            logger.warning("%s is empty, so it changes no setting.", path)
        if long_key := _LONG_KEY.search(text):
            line = text.count("\n", 0, long_key.start()) + 1
            raise InputError(f"{path} line {line}: a key has more than the limit of {limits.KEY_PARTS} parts.")
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not TOML: {error}.{_toml_hint(str(error), text)}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: not a scenario: it is nested too deeply, or holds an endless number.") from None
        check_format(content.get("format", FORMAT), FORMAT, str(path))
        _anchor_paths(content, path.parent, f"{path}: ")
        _drop_replaced_lengths(content, overrides)
    for key, value in overrides.items():
        _override(content, key, plain(value))
    _anchor_paths(content, Path())
    return validate(Scenario, content, str(path) if path and not overrides else "")


def plain(value: Any) -> Any:
    """A setting's value with its lists and tables copied, and with Python's numbers and lists in place of NumPy's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.astype("datetime64[us]").tolist() if value.dtype.kind == "M" else value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        entries = map(plain, value)
        return list(entries) if isinstance(value, list) else tuple(entries)
    return value


def _drop_replaced_lengths(content: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Drop a file's length in steps where `overrides` give it in hours, and the other way round."""
    if not isinstance(time := content.get("time"), dict):
        return
    for pair in IN_HOURS.items():
        for given, replaced in (pair, pair[::-1]):
            if overrides.get(f"time.{given}") is not None:
                time.pop(replaced, None)


def _override(content: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in `content`. A number in the key picks an entry of a list, as in events.0.announced."""
    table: Any = content
    names = key.split(".")
    for depth, name in enumerate(names):
        place: Any = name
        if isinstance(table, list):
            if not (name.isdecimal() and len(name) < 9 and int(name) < len(table)):
                raise InputError(f"{key}: {names[depth - 1]} is a list of {len(table)}, counted from 0.")
            place = int(name)
        elif not isinstance(table, dict):
            raise InputError(f"{key}: {names[depth - 1]} is a value, not a table of keys.")
        if depth == len(names) - 1:
            table[place] = value
        else:
            table = table[place] if isinstance(table, list) else table.setdefault(place, {})


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse the `KEY=VALUE` arguments of `--set`."""
    overrides, problems = {}, []
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            problems.append(f"--set {assignment}: write KEY=VALUE, as --set fleet.aggregators=30.")
        overrides[key] = parse_value(key, text)
    if problems:
        raise InputError(*problems)
    return overrides


def parse_value(key: str, text: str) -> Any:
    """Parse an override's value as TOML, or else keep it as text, so that words and paths need no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return text
    section, _, name = key.partition(".")
    takes_text = bool({Path, str} & set(_TYPES.get((section, name), ())))
    return text if takes_text and not isinstance(value, str) else value


def _toml_hint(error: str, text: str) -> str:
    """A sentence on the likely cause of a TOML syntax error, or nothing."""
    place = re.search(r"at line (\d+), column (\d+)\)$", error)
    if place and (hint := pasting_hint(text.split("\n")[int(place[1]) - 1], int(place[2]))):
        return hint
    if "Unescaped" in error or "hex value" in error:
        return " Write a Windows path in single quotes."
    return " Text needs quotes, true and false are lower-case, and decimals take a point." if "value" in error else ""


def locate_model(model: str, folder: Path) -> str:
    """A participant's MODULE:CLASS, with the module replaced by its absolute path if it is a file in `folder`."""
    module, _, name = model.rpartition(":")
    with suppress(OSError, RuntimeError, ValueError):
        file = folder / Path(module if module.endswith(".py") else module.replace(".", "/") + ".py").expanduser()
        if module.endswith(".py") or file.is_file():
            return f"{file.resolve()}:{name}"
    return model


def _anchor_paths(content: dict[str, Any], folder: Path, prefix: str = "") -> None:
    """Make every path in `content` absolute, taking relative ones to start at `folder`. `prefix` leads a refusal."""
    if isinstance(participants := content.get("participants"), list):
        for participant in participants:
            if isinstance(participant, dict) and isinstance(participant.get("model"), str):
                participant["model"] = locate_model(participant["model"], folder)
    for section, name in PATH_KEYS:
        table = content.get(section)
        if isinstance(table, dict) and isinstance(value := table.get(name), str | Path):
            try:
                table[name] = (folder / Path(value).expanduser()).resolve()
            except (OSError, RuntimeError, ValueError):
                raise InputError(f"{prefix}{section}.{name}: {str(value)[:200]!r} is not a path.") from None


def input_files(scenario: Scenario) -> dict[str, Path]:
    """The files of data that a scenario names, by their dotted keys. Those for reaching a broker are not among them."""
    paths = {f"{section}.{name}": getattr(getattr(scenario, section), name) for section, name in PATH_KEYS}
    return {key: path for key, path in paths.items() if path is not None and not key.startswith("bus.")}
