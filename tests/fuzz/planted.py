"""A target with planted faults. The child process cannot import it from a file of tests."""

import os
import re
import warnings

import numpy as np

from feedermarket_core.base.errors import InputError
from tests.fuzz.capped import MEMORY_BYTES
from tests.fuzz.verdict import Target


def planted(path):
    """A parser with the fault that its file names."""
    match path.read_bytes():
        case b"sound":
            return {"kw": [np.ones(2)]}
        case b"refusal":
            raise InputError(f"{path}: is faulty.")
        case b"crash":
            os.abort()
        case b"hang":
            re.fullmatch("(a+)+b", "a" * 100)
        case b"memory":
            bytearray(MEMORY_BYTES)
        case b"memory as a refusal":
            try:
                bytearray(MEMORY_BYTES)
            except MemoryError:
                raise InputError(f"{path}: cannot be read.") from None
        case b"warning":
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        case b"nan":
            return {"kw": [np.array([1, np.nan])]}
        case b"empty":
            raise InputError("")
        case b"enormous":
            raise InputError(f"{path}: " + "a line\n" * 100_000)
        case b"nameless":
            raise InputError("It is faulty.")
        case _:
            raise IndexError


def sound_samples():
    return [{"a.txt": b"sound"}]


TARGET = Target(planted, sound_samples)
