"""Writes a scenario as TOML, with each setting under its description."""

import logging
import textwrap
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.files import write_text
from feedermarket_core.base.paths import as_seen_from
from feedermarket_core.scenario.file import PATH_KEYS, SECTIONS, load_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.fleet import ParticipantSettings
from feedermarket_core.scenario.settings.presets import PRESET_KEYS
from feedermarket_core.scenario.settings.time import IN_HOURS

if TYPE_CHECKING:
    from tomlkit import TOMLDocument
    from tomlkit.items import Item, Table

logger = logging.getLogger(__name__)

_COMMENT_WIDTH = 108  # without the leading "# "


def store_scenario(folder: Path, scenario: Scenario) -> None:
    """Write `scenario.toml` into a run's folder, with every path as it is seen from there."""
    changes: dict[str, Any] = {}
    for section, name in PATH_KEYS:
        table = changes.get(section, getattr(scenario, section))
        if (path := getattr(table, name)) is not None:
            changes[section] = table.model_copy(update={name: Path(as_seen_from(folder, path))})
    bus = changes.get("bus", scenario.bus)
    if bus.server and Path(bus.server).name != bus.server:  # no result depends on it, and one is always installed
        changes["bus"] = bus.model_copy(update={"server": None})
    changes["participants"] = [_as_stored(participant, folder) for participant in scenario.participants]
    write_text(folder / "scenario.toml", write_scenario(scenario.model_copy(update=changes)))


def _as_stored(participant: ParticipantSettings, folder: Path) -> ParticipantSettings:
    module, _, name = participant.model.rpartition(":")
    for key, value in participant.parameters.items():
        if isinstance(value, str | Path) and Path(value).is_absolute():
            logger.warning(
                "The parameter %s of %s is an absolute path. Only that class knows what it means, so it is saved with "
                "the run as it is.",
                key,
                name,
            )
    if not module.endswith(".py"):
        return participant
    return participant.model_copy(update={"model": f"{as_seen_from(folder, Path(module))}:{name}"})


def write_template(overrides: Mapping[str, Any]) -> str:
    """A scenario file to edit. What a preset may set is a comment unless `overrides` state it, so that one can."""
    stated = {".".join(key.split(".")[:2]) for key in overrides}
    stated |= {f"{key}.{name}" for key, table in overrides.items() if isinstance(table, dict) for name in table}
    return write_scenario(load_scenario(None, overrides), as_comments=PRESET_KEYS - stated)


def write_scenario(scenario: Scenario, as_comments: Collection[str] = ()) -> str:
    """The scenario as TOML, with every setting under its description.

    A setting becomes a comment if it is unset, if it follows from a length in hours, or if its dotted key is among
    `as_comments`.
    """
    import tomlkit  # only writing pays for the import

    derived = [f"time.{steps}" for steps, hours in IN_HOURS.items() if getattr(scenario.time, hours) is not None]
    as_comments = {*as_comments, *derived}
    document = tomlkit.document()
    _add_comment(document, "A feedermarket scenario. Run it with: feedermarket run THIS_FILE")
    _add_settings(document, scenario, as_comments, exclude=set(SECTIONS))
    for name in SECTIONS:
        section, table = getattr(scenario, name), tomlkit.table()
        _add_settings(
            table, section, [key.removeprefix(f"{name}.") for key in as_comments if key.startswith(f"{name}.")]
        )
        document.add(tomlkit.ws("\n\n"))
        _add_comment(document, type(section).__doc__)
        document.add(name, table)
        table.trivia.indent = ""  # tomlkit would put a blank line between the comment and the table's header
    return tomlkit.dumps(document)


def as_toml(value: Any, on_one_line: bool = False) -> str:
    """A setting's value, as it is written in a scenario file."""
    return _toml_item(value, on_one_line).as_string()


def _add_settings(
    table: "TOMLDocument | Table", model: BaseModel, as_comments: Collection[str], exclude: set[str] | None = None
) -> None:
    import tomlkit

    for name, value in model.model_dump(by_alias=True, exclude=exclude).items():
        table.add(tomlkit.nl())
        _add_comment(table, type(model).model_fields[name].description)
        if value is None:
            _add_comment(table, f"{name} =")
        elif name in as_comments:
            table.add(tomlkit.comment(f"{name} = {as_toml(value)}"))
        else:
            table.add(name, _toml_item(value))


def _add_comment(table: "TOMLDocument | Table", text: str | None) -> None:
    import tomlkit

    for line in textwrap.wrap(" ".join((text or "").split()), _COMMENT_WIDTH):
        table.add(tomlkit.comment(line))


def _toml_item(value: Any, on_one_line: bool = False) -> "Item":
    """A value in TOML's inline form. TOML has no null, so a key whose value is None is left out.

    Tables and arrays are built as tomlkit's parser builds them. Those from `tomlkit.inline_table` and `tomlkit.array`
    scan all their entries on each append, which takes quadratic time on a feeder of 5,000 lines.
    """
    import tomlkit
    from tomlkit.container import Container
    from tomlkit.exceptions import ConvertError
    from tomlkit.items import Array, InlineTable, Trivia

    match value:
        case dict():
            table = InlineTable(Container(parsed=True), Trivia(), new=True)
            for key, entry in value.items():
                if entry is not None:
                    table.append(key, _toml_item(entry, on_one_line))
            return table
        case list() | tuple():
            parts = [part for entry in value for part in (_toml_item(entry, on_one_line), tomlkit.ws(", "))]
            holds_tables = bool(value) and isinstance(value[0], dict)
            return Array(parts[:-1], Trivia(), multiline=holds_tables and not on_one_line)
        case Path():
            return tomlkit.item(value.as_posix())
    try:
        return tomlkit.item(value)
    except ConvertError:
        raise InputError(
            f"{repr(value)[:60]} cannot be saved in a scenario file. Use numbers, text, dates, lists and tables."
        ) from None
