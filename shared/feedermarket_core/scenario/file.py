"""Scenario files: TOML in, with overrides, and commented TOML out."""

import json
import logging
import re
import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from datetime import datetime
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import read_bytes
from feedermarket_core.base.validation import pasting_hint, text_of, validate
from feedermarket_core.formats.versions import check_format
from feedermarket_core.scenario.settings import FORMAT, Scenario

logger = logging.getLogger(__name__)

_SECTIONS = {
    name: field.annotation
    for name, field in Scenario.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
}


def _types_in(annotation: Any) -> tuple[Any, ...]:
    """The type itself, or the members of a union."""
    if get_origin(annotation) is Annotated:
        return _types_in(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return tuple(own for member in get_args(annotation) for own in _types_in(member))
    return (annotation,)


_TYPES = {
    (section, name): _types_in(field.annotation)
    for section, model in _SECTIONS.items()
    for name, field in model.model_fields.items()
}
PATH_KEYS = [key for key, types in _TYPES.items() if Path in types]


def load_scenario(path: Path | None, overrides: Mapping[str, Any]) -> Scenario:
    """Paths in the file are relative to it, and paths in `overrides` to the working folder."""
    content: dict[str, Any] = {}
    if path is not None:
        text = text_of(read_bytes(path, limits.SCENARIO_BYTES), str(path))
        if not text.strip():
            logger.warning("%s is empty, so it changes no setting.", path)
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not TOML: {error}.{_toml_hint(str(error), text)}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: not a scenario: it is nested too deeply, or holds an endless number.") from None
        check_format(content.get("format", FORMAT), FORMAT, str(path))
        _anchor_paths(content, path.parent)
    for key, value in overrides.items():
        _override(content, key, deepcopy(value))
    _anchor_paths(content, Path())
    return validate(Scenario, content, str(path) if path and not overrides else "")


def _override(content: dict[str, Any], key: str, value: Any) -> None:
    """A number in the key picks an entry of a list, as in events.0.announced."""
    table: Any = content
    for depth, name in enumerate(names := key.split(".")):
        place: Any = name
        if isinstance(table, list):
            if not (name.isdecimal() and len(name) < 9 and (place := int(name)) < len(table)):
                raise InputError(f"{key}: {names[depth - 1]} is a list of {len(table)}, counted from 0.")
        elif not isinstance(table, dict):
            raise InputError(f"{key}: {names[depth - 1]} is a value, not a table of keys.")
        if depth == len(names) - 1:
            table[place] = value
        else:
            table = table[place] if isinstance(table, list) else table.setdefault(place, {})


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts. A value is TOML, or else plain text, so that words and paths need no quotes."""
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
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return text
    section, _, name = key.partition(".")
    return text if {Path, str} & set(_TYPES.get((section, name), ())) and not isinstance(value, str) else value


def _toml_hint(error: str, text: str) -> str:
    place = re.search(r"at line (\d+), column (\d+)\)$", error)
    if place and (hint := pasting_hint(text.split("\n")[int(place[1]) - 1], int(place[2]))):
        return hint
    if "Unescaped" in error or "hex value" in error:
        return " Write a Windows path in single quotes."
    return " Text needs quotes, true and false are lower-case, and decimals take a point." if "value" in error else ""


def locate_model(model: str, folder: Path) -> str:
    """A participant's MODULE:CLASS, with the module as a whole path where it is a file in `folder`."""
    module, _, name = model.rpartition(":")
    with suppress(OSError, ValueError):
        file = folder / (module if module.endswith(".py") else module.replace(".", "/") + ".py")
        if module.endswith(".py") or file.is_file():
            return f"{file.resolve()}:{name}"
    return model


def _anchor_paths(content: dict[str, Any], folder: Path) -> None:
    for own in listed if isinstance(listed := content.get("participants"), list) else []:
        if isinstance(own, dict) and isinstance(own.get("model"), str):
            own["model"] = locate_model(own["model"], folder)
    for section, name in PATH_KEYS:
        table = content.get(section)
        if isinstance(table, dict) and isinstance(value := table.get(name), str | Path):
            try:
                table[name] = (folder / Path(value).expanduser()).resolve()
            except (OSError, RuntimeError, ValueError):
                raise InputError(f"{section}.{name}: {str(value)[:200]!r} is not a path.") from None


def write_scenario(scenario: Scenario) -> str:
    """Every setting under its description. One that is unset stands as a comment."""
    lines = ["# A feedermarket scenario. Run it with: feedermarket run THIS_FILE", ""]
    for section, model in (("", scenario), *((name, getattr(scenario, name)) for name in _SECTIONS)):
        if section:
            lines += ["", *_comment(type(model).__doc__), f"[{section}]", ""]
        for name, value in model.model_dump(by_alias=True).items():
            if section or name not in _SECTIONS:
                assignment = f"# {name} =" if value is None else f"{name} = {as_toml(value)}"
                lines += [*_comment(type(model).model_fields[name].description), assignment, ""]
    return "\n".join(lines)


def _comment(text: str | None) -> list[str]:
    return textwrap.wrap(" ".join((text or "").split()), 110, initial_indent="# ", subsequent_indent="# ")


def as_toml(value: Any) -> str:
    match value:
        case dict():
            keys = {key: key if re.fullmatch(r"[A-Za-z_]+", key) else as_toml(key) for key in value}
            pairs = [f"{keys[key]} = {as_toml(item)}" for key, item in value.items() if item is not None]
            return "{ " + ", ".join(pairs) + " }" if pairs else "{}"
        case [dict(), *_]:
            return "[\n" + "".join(f"    {as_toml(item)},\n" for item in value) + "]"
        case list() | tuple():
            return "[" + ", ".join(map(as_toml, value)) + "]"
        case datetime():
            return value.isoformat()
        case Path() | str():
            return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")
        case _:
            return json.dumps(value)
