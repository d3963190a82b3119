"""Flatten an OpenDSS script into the commands that build and solve its circuit, with nothing that shows or writes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.base.paths import without_folders
from feedermarket_core.base.text import read_bytes
from feedermarket_core.readers.feeders.opendss import harmless, words
from feedermarket_core.readers.feeders.opendss.statements import (
    Parameter,
    Variables,
    one_word,
    parameters_of,
    statements,
    text_of,
)

LEAST_LENGTH = 1e-5  # in place of zero, which OpenDSS cannot solve
_MOST_SCRIPT_BYTES = 20_000_000
_MOST_DATA_BYTES = 300_000_000
_MOST_SCRIPTS = 10_000
_MOST_NESTING = 30
_LINES_PER_BUS = 4  # at most, with those that are open or dead
_BUS_PROPERTIES = ("bus", "bus1", "bus2")
_ZERO = re.compile(r"(?i)[+-]?(0++\.?0*|\.0+)(e[+-]?\d+)?")
_FILE_FOR_ARRAY = re.compile(r"(?i)(file|sng\w*|dbl\w*)\s*=")


class Command(NamedTuple):
    """A command for OpenDSS, with the file and line that it came from."""

    place: str
    text: str


class DssScript:
    """An OpenDSS script and all that it redirects to, as one list of `commands`.

    Data files are copied to `scratch` under plain names, so OpenDSS never needs the user's folders.
    """

    def __init__(self, path: Path, scratch: Path, most_buses: int = limits.NODES) -> None:
        self.commands: list[Command] = []
        self.files: dict[Path, None] = {}
        self.dropped: dict[str, None] = {}
        self.lengthened: list[str] = []
        self.models: list[str] = []  # the libraries that it would load
        self._scratch, self._most_buses = scratch, most_buses
        self._folder = path.parent
        self._copies: dict[Path, str] = {}
        self._listings: dict[Path, dict[str, list[Path]]] = {}
        self._script_bytes = self._data_bytes = self._scripts = self._lines = 0
        self._kind = ""  # the class of the element that `~` continues, if that is certain
        self._buses: set[str] = set()
        self._variables = Variables()
        self._has_circuit = False
        self._include(path, ())
        if not self._has_circuit:
            raise InputError(
                f"{path}: has no 'New Circuit'. Give the master file, which redirects to the others. If this is the "
                "master, add 'New Circuit.feeder' above its first element."
            )

    def _include(self, path: Path, open_scripts: tuple[Path, ...]) -> None:
        data = read_bytes(path, _MOST_SCRIPT_BYTES)
        self.files[path] = None
        self._script_bytes += len(data)
        self._scripts += 1
        if self._script_bytes > _MOST_SCRIPT_BYTES or self._scripts > _MOST_SCRIPTS:
            raise InputError(
                f"{path}: the scripts come to more than {_MOST_SCRIPT_BYTES / 1e6:g} MB or {_MOST_SCRIPTS:,} files."
            )
        self._folder = path.parent
        open_scripts = (*open_scripts, path.resolve())
        for place, parameters in statements(text_of(data, path), path):
            first, *rest = (self._variables.filled(parameter, place) for parameter in parameters)
            if first.name:
                self._assignment(first, rest, place)
            elif (command := words.spelt_out(first.value, words.COMMANDS)) is None:
                hint = did_you_mean(first.value, words.COMMANDS)
                raise InputError(f"{place}: {first.value[:30]!r} is not a command of OpenDSS.{hint}")
            elif command == "var":
                self._variables.define(parameters[1:], place)
            elif command in ("redirect", "compile"):
                folder = self._folder
                inner = self._require(rest[0].bare if rest else "", place, ".dss")
                if inner.resolve() in open_scripts or len(open_scripts) > _MOST_NESTING:
                    raise InputError(f"{place}: the scripts redirect in a circle, or too deeply, through {inner.name}.")
                self._include(inner, open_scripts)
                self._folder = inner.parent if command == "compile" else folder
            else:
                self._command(command, rest, place)

    def _assignment(self, first: Parameter, rest: list[Parameter], place: str) -> None:
        """Handle a statement that sets a property: `Line.a.length=2`, or `length=2` for the active element."""
        element, _, name = first.name.rpartition(".")
        if not re.fullmatch(r"[\w%-]+", name):
            raise InputError(f"{place}: {first.name[:30]} is not the name of a property.")
        if '"' in first.value and not first.value.startswith('"'):  # OpenDSS puts it in quotes, and parses it again
            raise InputError(f"{place}: the value of {first.name[:30]} has a stray quotation mark.")
        self._kind = element.partition(".")[0] if "." in element else ""
        assigned = list(self._properties([Parameter(name, first.value)], place))
        if assigned:
            self._emit(place, Parameter(first.name, assigned[0].value), *self._properties(rest, place))
        else:
            self._emit(place, f"edit {element}" if element else "more", *self._properties(rest, place))

    def _command(self, command: str, rest: list[Parameter], place: str) -> None:
        if command not in words.CONTINUES:
            self._kind = ""
        if command in words.EDITS and rest:
            self._kind = rest[0].bare.lower().partition(".")[0] if "." in rest[0].bare else ""
            self._has_circuit |= self._kind == "circuit"
            if command == "new" and self._kind == "line":
                self._lines += 1
            if self._lines > (most := _LINES_PER_BUS * self._most_buses):
                raise InputError(f"{place}: over {most:,} lines, but a feeder has at most {self._most_buses:,} buses.")
            self._emit(place, command, rest[0], *self._properties(rest[1:], place, is_first=True))
        elif command in words.CONTINUES:
            self._emit(place, "more", *self._properties(rest, place))
        elif command in ("set", "solve", "solveall"):
            for option in rest:
                self._option(option, place)
            if command != "set":
                self._emit(place, "solve")
        elif command in ("buscoords", "latlongcoords") and rest:
            if (path := self._find(rest[0].bare)) and path.is_file():
                self._emit(place, command, self._copy(path, is_text=True))
            else:
                self.dropped[f"{command} {without_folders(rest[0].bare)} (no such file)"] = None
        elif command == "cd" and rest:
            self._change_folder(rest[0].bare)
        elif command in words.PASSED:
            self._emit(place, command, *rest)
        elif command in words.REFUSED:
            raise InputError(f"{place}: {command} is not supported. Run it in OpenDSS, and use 'Save Circuit'.")
        else:
            self.dropped[command] = None

    def _emit(self, place: str, *parts: object) -> None:
        self.commands.append(Command(place, " ".join(map(str, parts))))

    def _option(self, option: Parameter, place: str) -> None:
        name = words.spelt_out(option.name, words.OPTIONS)
        if name in words.PASSED_OPTIONS:
            self._emit(place, "set", Parameter(name, option.value))
        elif name == "datapath":
            self._change_folder(option.bare)
        else:
            shown = str(option).replace(option.bare, without_folders(option.bare))
            self.dropped[f"set {shown[:40]}"] = None

    def _change_folder(self, written: str) -> None:
        if (folder := self._find(written)) and folder.is_dir():
            self._folder = folder
        else:
            self.dropped[f"the change to {without_folders(written)} (no such folder)"] = None

    def _properties(self, parameters: list[Parameter], place: str, is_first: bool = False) -> Iterator[Parameter]:
        """An element's properties, without those that load code or write files, and with data files copied."""
        for at, parameter in enumerate(parameters):
            name = parameter.name
            if name in _BUS_PROPERTIES:
                self._count_bus(parameter.bare, place)
            if not name and harmless.needs_name(self._kind, parameter.bare, is_first and at == 0):
                raise InputError(f"{place}: write {parameter.value[:30]} with the name of its property.")
            if harmless.loads_code(self._kind, name):
                if parameter.bare:
                    self.models.append(f"{name}={without_folders(parameter.bare)[:40]}")
            elif harmless.touches_files(self._kind, name, parameter.bare):
                self.dropped[f"{name}={without_folders(parameter.bare)[:40]}"] = None
            elif self._kind == "line" and name.startswith("len") and _ZERO.fullmatch(parameter.bare):
                self.lengthened.append(place)
                yield Parameter(parameter.name, str(LEAST_LENGTH))
            else:
                yield self._with_copied_file(parameter, place)

    def _count_bus(self, written: str, place: str) -> None:
        """Count a bus, and refuse too many before OpenDSS spends minutes building them."""
        self._buses.add(written.partition(".")[0].lower())
        if len(self._buses) > limits.BUSES:
            raise InputError(f"{place}: the scripts name more than the limit of {limits.BUSES:,} buses.")

    def _with_copied_file(self, parameter: Parameter, place: str) -> Parameter:
        """The parameter, with any file that it names replaced by a copy in the scratch folder.

        A file is named as in `csvfile=a.csv`, or in place of an array, as in `mult=(file=a.csv column=2)`.
        """
        if len(parameter.name) > 2 and (kind := words.spelt_out(parameter.name, words.DATA_FILES)):
            copy = self._copy(self._require(parameter.bare, place), is_text=kind not in ("sngfile", "dblfile"))
            return Parameter(parameter.name, copy)
        if _FILE_FOR_ARRAY.match(parameter.bare) and (inner := parameters_of(parameter.bare, place)):
            if not words.spelt_out(inner[0].name, words.DATA_FILES):
                raise InputError(f"{place}: {inner[0].name[:30]} is not file, sngfile or dblfile.")
            parts = " ".join(map(str, (self._with_copied_file(inner[0], place), *inner[1:])))
            return Parameter(parameter.name, one_word(parts, place))
        return parameter

    def _copy(self, path: Path, is_text: bool) -> str:
        if path not in self._copies:
            data = read_bytes(path, _MOST_DATA_BYTES)
            self._data_bytes += len(data)
            if self._data_bytes > _MOST_DATA_BYTES:
                raise InputError(f"{path}: the data files come to more than {_MOST_DATA_BYTES / 1e6:g} MB.")
            self.files[path] = None
            self._copies[path] = f"data{len(self._copies)}"
            (self._scratch / self._copies[path]).write_bytes(text_of(data, path).encode() if is_text else data)
        return self._copies[path]

    def _require(self, written: str, place: str, suffix: str = "") -> Path:
        for path in map(self._find, (written, written + suffix)):
            if path and path.is_file():
                return path
        raise InputError(f"{place}: no file {written[:200]!r} in {self._folder}. Paths are relative to the script.")

    def _find(self, written: str) -> Path | None:
        """Resolve a path as Windows would, with either slash and in any letter case. None if it does not exist."""
        wanted = Path(written.replace("\\", "/"))
        path = Path(wanted.anchor) if wanted.anchor else self._folder
        try:
            for part in wanted.parts[bool(wanted.anchor) :]:
                alike = [path / part] if (path / part).exists() else self._listing(path).get(part.casefold(), [])
                if len(alike) > 1:
                    raise InputError(f"{path}: {written!r} could be {alike[0].name} or {alike[1].name}. Keep one.")
                if not alike:
                    return None
                path = alike[0]
        except OSError:
            return None
        return path

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._listings:
            self._listings[folder] = {}
            for entry in sorted(folder.iterdir()):
                self._listings[folder].setdefault(entry.name.casefold(), []).append(entry)
        return self._listings[folder]
