"""Split the text of an OpenDSS script into statements, each a list of parameters, and fill in its variables."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import decode

_QUOTES = ("()", "[]", "{}", '""', "''")
_OPENERS = tuple(quotes[0] for quotes in _QUOTES)
_MOST_FILLED_CHARACTERS = 20_000_000
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
# The group is atomic because, before Python 3.11.5, a possessive repeat keeps what a failed try of a plain one matched.
_BARE = r"(?>[^\s,=!/]|/(?!/))++"
_WORD = re.compile(rf"(?P<comment>!|//)|(?P<word>{_QUOTED}|{_BARE})(?P<named>\s*=)?")
_DECIMAL_COMMA = re.compile(r"=\s*[+-]?\d+,\d")
_PLAIN = str.maketrans({"\u00a0": " ", "\ufeff": "", "\x1a": ""})
_VARIABLE = re.compile(r"""(?<![^\s,=|(\[{"'])@[^\s,=|.^)\]}"']+""")


class Parameter(NamedTuple):
    """One `name=value`, or one positional value, of a statement."""

    name: str  # in lower case, or empty if the value is known by its position
    value: str  # with its quotes

    def __str__(self) -> str:
        return f"{self.name}={self.value}" if self.name else self.value

    @property
    def bare(self) -> str:
        """The value without its quotes or brackets."""
        return self.value[1:].rstrip("\"')]}").strip() if self.value.startswith(_OPENERS) else self.value


def one_word(text: str, place: str) -> str:
    """The text, in quotes if it needs them, so that OpenDSS reads all of it as one value."""
    if re.fullmatch(_BARE, text) and not text.startswith(_OPENERS):
        return text
    for opener, closer in map(tuple, _QUOTES):
        if closer not in text:
            return f"{opener}{text}{closer}"
    raise InputError(f"{place}: {text[:30]} holds every kind of quote and bracket.")


class Variables:
    """The variables that `var` defines. They are substituted here, so that a command cannot hide behind one."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._characters = 0

    def define(self, parameters: list[Parameter], place: str) -> None:
        for parameter in parameters:
            if parameter.name:
                self._values[parameter.name] = self.filled(parameter, place).bare

    def filled(self, parameter: Parameter, place: str) -> Parameter:
        def value_of(match: re.Match[str]) -> str:
            value = self._values.get(match[0].lower(), match[0])
            self._characters += len(value)
            if self._characters > _MOST_FILLED_CHARACTERS:
                raise InputError(f"{place}: the variables come to more than {_MOST_FILLED_CHARACTERS / 1e6:g} MB.")
            return value

        if "@" not in parameter.value or (text := _VARIABLE.sub(value_of, parameter.bare)) == parameter.bare:
            return parameter
        return Parameter(parameter.name, one_word(text, place))


def parameters_of(line: str, place: str) -> list[Parameter]:
    found = []
    name = ""
    for match in _WORD.finditer(line):
        if match["comment"]:
            break
        if match["named"] and _DECIMAL_COMMA.match(line, match.end() - 1):
            raise InputError(f"{place}: {match['word'][:30]} seems to have a decimal comma. Write it with a point.")
        if match["named"] and name:
            raise InputError(f"{place}: {name[:30]} has no value.")
        if match["named"]:
            name = Parameter("", match["word"]).bare.lower()
            if not re.fullmatch(_BARE, name) or name.startswith(_OPENERS):
                raise InputError(f"{place}: {match['word'][:30]} is not the name of a property.")
        else:
            found.append(Parameter(name, match["word"]))
            name = ""
    return found


def text_of(data: bytes, path: Path) -> str:
    """A file's text. OpenDSS passes over stray NUL bytes, so those of an otherwise plain file become spaces."""
    is_wide = 0 in data[:2] or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_wide and not re.search(rb"[\x01-\x08]", data):
        data = data.replace(b"\0", b" ")
    return decode(data, str(path))


def statements(text: str, path: Path) -> Iterator[tuple[str, list[Parameter]]]:
    """Each statement of a script, with its file and line for messages. Comments are left out."""
    in_comment = False
    for number, line in enumerate(text.translate(_PLAIN).split("\n"), 1):
        line = line.strip()
        place = f"{path} line {number}"
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif parameters := parameters_of(re.sub(r"^~", "~ ", line), place):
            yield place, parameters
