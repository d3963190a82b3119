"""Paths as a run's folder stores them: never absolute, so that it can be moved or sent to someone else."""

import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path, PureWindowsPath

_NOT_WITHIN_A_WORD = r"(?<![\w./\\~])"
_POSIX_FOLDERS = r"""(?:/[^\s/'"<>]+)+/(?=[^\s/'"<>])"""
_WINDOWS_FOLDERS = r"""[A-Za-z]:(?:[\\/]+[^\s\\/'"]+)*[\\/]+"""


def as_seen_from(folder: Path, path: Path) -> str:
    """`path` relative to `folder`, or starting with ~ where the way there would name the user's home directory."""
    folder, path, home = folder.resolve(), path.resolve(), _home()
    if home and path.is_relative_to(home) and not folder.is_relative_to(home):
        return f"~/{path.relative_to(home).as_posix()}"
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive of Windows
        return path.name


def without_folders(written: str) -> str:
    """The file name of a path that is absolute on any system. A relative path is returned unchanged."""
    path = PureWindowsPath(written)  # which takes either slash
    return path.name if path.root else written


def path_shortener(known: Iterable[Path] = ()) -> Callable[[str], str]:
    """A function that reduces every absolute path in a text to its file name.

    A path in a text is taken to end at a space. Folders whose names have spaces are recognised only if they are those
    of the `known` paths, the home directory, or on Python's import path.
    """
    folders = {*(path.parent for path in known), *map(Path, sys.path), _home() or Path()}
    prefixes = {f"{folder}{os.sep}" for folder in folders if folder.is_absolute() and folder.name}
    patterns = [*map(re.escape, sorted(prefixes, key=len, reverse=True)), _POSIX_FOLDERS, _WINDOWS_FOLDERS]
    return partial(re.compile(f"{_NOT_WITHIN_A_WORD}(?:{'|'.join(patterns)})").sub, "")


def _home() -> Path | None:
    with suppress(OSError, RuntimeError):
        return Path.home().resolve()
    return None
