"""The pydantic base class of everything that users write, and its validation errors in plain words."""

import logging
import re
import unicodedata
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.base.text import decode_and_note

logger = logging.getLogger(__name__)

Model = TypeVar("Model", bound=BaseModel)

Number = Annotated[float, Field(strict=True, ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]
Size = Annotated[float, Field(strict=True, ge=0, le=limits.MAGNITUDE)]
Positive = Annotated[float, Field(strict=True, gt=0, le=limits.MAGNITUDE)]


def _whole_number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


Name = Annotated[str, Field(min_length=1, max_length=limits.NAME_CHARACTERS), BeforeValidator(_whole_number_as_text)]


class Checked(BaseModel):
    """Unknown keys, NaN and infinity are refused. An attribute's docstring is its description for users."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, validate_default=True
    )


def text_of(data: bytes, source: str) -> str:
    """Decode a scenario or case file, and log a warning if its encoding had to be assumed."""
    text, note = decode_and_note(data, source)
    if note:
        logger.warning("%s", note)
    return text


def pasting_hint(line: str, column: int) -> str:
    """A hint for a syntax error that came from pasting, such as a code fence or a curly quote, or else nothing.

    `column` is where the parser stopped in `line`, counted from 1.
    """
    if line.lstrip().startswith("```"):
        return " Remove the lines that start with ```."
    found = line[column - 1 : column]
    if not found.isascii() and not found.isalnum():
        name = unicodedata.name(found, f"U+{ord(found):04X}").lower()
        return f" The character there is not plain text ({name}): retype it."
    return ""


def validate(model: type[Model], data: Any, source: str = "") -> Model:
    """`data` as a `model`, or an InputError that lists every problem."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        prefix = f"{source}: " if source else ""
        raise InputError(*(prefix + problem for problem in explain(model, error))) from None


def explain(model: type[BaseModel], error: ValidationError) -> Iterator[str]:
    """One message for each problem in a pydantic error. Each starts with the key that has the problem."""
    for problem in error.errors(include_url=False):
        path, value = problem["loc"], problem["input"]
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        lead = f"{place}: " if place else ""
        match problem["type"]:
            case "extra_forbidden":
                yield f"{lead}unknown key.{_suggest_key(model, path, value)}"
            case "missing":
                yield f"{lead}is missing."
            case "model_type":
                yield f"{lead}should be a table of keys, not {_short(value)}."
            case "value_error":
                yield from (lead + line for line in str(problem["ctx"]["error"]).splitlines())
            case "literal_error":
                choices = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
                yield f"{lead}{_short(value)} is not one of {', '.join(choices)}.{did_you_mean(str(value), choices)}"
            case "float_type" | "int_type" if isinstance(value, str) and re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", value):
                yield f"{lead}{_short(value)} is text. Write the number without quotes."
            case _:
                yield f"{lead}{problem['msg'].removeprefix('Input ')}, not {_short(value)}."


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _suggest_key(model: type[BaseModel], path: tuple[str | int, ...], value: Any) -> str:
    """A hint for an unknown key: the table that it belongs in, a close spelling, or else the valid keys."""
    names = [part for part in path if isinstance(part, str)]
    known = _known_keys(model)
    moved = [key for key in known if key[-1] == names[-1]]
    if len(moved) == 1 and not isinstance(value, dict):
        return f" Did you mean {'.'.join(moved[0])!r}?"
    siblings = [key[-1] for key in known if list(key[:-1]) == names[:-1]]
    return did_you_mean(names[-1], siblings) or f" The keys here are {', '.join(siblings)}."


@cache
def _known_keys(model: type[BaseModel]) -> list[tuple[str, ...]]:
    return list(_key_paths(model))


def _key_paths(annotation: Any) -> Iterator[tuple[str, ...]]:
    """The path of every key in a model, those of nested models included."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (field.alias or name,)
            yield from ((field.alias or name, *inner) for inner in _key_paths(field.annotation))
    else:
        for inner in get_args(annotation):
            yield from _key_paths(inner)
