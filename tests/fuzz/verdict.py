"""Reads one input, and judges what the parser made of it."""

import dataclasses
import re
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from feedermarket_core.base.errors import InputError

_MOST_LINE_CHARACTERS = 2_000
_MOST_REFUSAL_CHARACTERS = 100_000


class Target(NamedTuple):
    """A parser and its valid inputs. An input is a dictionary of files by name, and the parser is given the first."""

    read: Callable  # takes a path, and returns all that has to be finite
    samples: Callable  # returns the valid inputs
    refusal: type = InputError
    other_place: str | None = None  # a pattern for how a refusal may begin that names no file


class Verdict(NamedTuple):
    outcome: str  # "read", "refused", or else the kind of find
    detail: str = ""

    @property
    def is_find(self):
        return self.outcome not in ("read", "refused")


def write_files(files, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


def examine(target, files, parent=None):
    """The verdict on one input, whose files are written to a temporary folder in `parent`."""
    with TemporaryDirectory(dir=parent) as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        write_files(files, Path(folder))
        try:
            result = target.read(Path(folder) / next(iter(files)))
        except target.refusal as refusal:
            return _judge_refusal(refusal, folder, target.other_place)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # a panic in a Rust library is no Exception
            return _raised(error)
    return Verdict("read") if _is_finite(result) else Verdict("a number that is not finite")


def _raised(error):
    """The find for an exception, named after the last of our functions that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    last = ([frame for frame in frames if "feedermarket_core" in frame.filename] or frames)[-1]
    kind = "the cap on memory" if isinstance(error, MemoryError) else type(error).__name__
    detail = "".join(traceback.format_list(frames[-8:])) + str(error)[:500]
    return Verdict(f"{kind} in {Path(last.filename).name}, {last.name}", detail)


def _judge_refusal(refusal, folder, other_place):
    cause = refusal
    while cause := cause.__context__:
        if isinstance(cause, MemoryError):
            return _raised(cause)
    text = str(refusal)
    if not text.strip():
        return Verdict("an empty refusal")
    if len(text) > _MOST_REFUSAL_CHARACTERS or max(map(len, text.splitlines())) > _MOST_LINE_CHARACTERS:
        return Verdict("an enormous refusal", f"{text[:300]} ... {text[-300:]}")
    if folder not in text and not (other_place and re.match(other_place, text)):
        return Verdict("a refusal that names no file", text[:600])
    return Verdict("refused", text[:600])


def _is_finite(value):
    if isinstance(value, float | complex | np.ndarray):
        return np.asarray(value).dtype.kind not in "fc" or bool(np.isfinite(value).all())
    if isinstance(value, BaseModel):
        value = dict(value)
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        value = list(value.values())
    return not isinstance(value, list | tuple) or all(map(_is_finite, value))
