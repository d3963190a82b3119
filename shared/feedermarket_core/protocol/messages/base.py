"""The header and the encoding that all messages share."""

import binascii
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, WithJsonSchema

from feedermarket_core.base.arrays import Floats

VERSION = 1

Cause = Literal["duplicate", "late", "malformed", "oversized", "newer"]  # why a message is discarded


def _to_matrix(value: Any) -> Floats:
    try:
        if isinstance(value, dict):
            matrix = np.frombuffer(binascii.a2b_base64(value["float64"], strict_mode=True), "<f8").reshape(
                value["shape"]
            )
        else:
            matrix = np.asarray(value, np.float64)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError('should be rows of numbers, or {"shape": [rows, columns], "float64": BASE64}.') from None
    if matrix.shape == (0,):
        return matrix.reshape(0, 1)
    if matrix.ndim != 2 or not np.vdot(matrix, matrix) < 1e60:  # the quickest test that finds NaN and infinity
        raise ValueError("should be a matrix of finite numbers.")
    return matrix


def _from_matrix(matrix: Floats) -> dict[str, Any]:
    return {
        "shape": matrix.shape,
        "float64": binascii.b2a_base64(matrix.astype("<f8").tobytes(), newline=False).decode(),
    }


_NUMBERS = {"type": "array", "items": {"type": "number"}}
_PACKED = {
    "type": "object",
    "required": ["shape", "float64"],
    "properties": {
        "shape": {"type": "array", "items": {"type": "integer"}, "minItems": 2, "maxItems": 2},
        "float64": {"type": "string", "contentEncoding": "base64", "description": "Little-endian, row by row."},
    },
}

# A series over the window travels packed. Values of one step are plain lists, so that the log can be read.
Matrix = Annotated[
    Any,
    PlainValidator(_to_matrix),
    PlainSerializer(_from_matrix),
    WithJsonSchema({"anyOf": [_PACKED, {"type": "array", "items": _NUMBERS}]}),
]


class Key(NamedTuple):
    """A message's identity in its run. A later message with the same key is a duplicate."""

    kind: str
    step: int
    attempt: int
    sender: str


class Message(BaseModel):
    """The header of every message: its kind, its sender, and the round and attempt that it belongs to."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    optional: ClassVar[tuple[str, ...]] = ()  # fields that are left out where they are null

    version: int = VERSION
    kind: str
    sender: str
    """A service's role, or a worker's name, which is the id of its first aggregator."""
    step: int = Field(ge=0)
    """The round, from 0."""
    attempt: int = Field(default=0, ge=0)
    """Counts up when a round is cleared again."""

    @property
    def key(self) -> Key:
        return Key(self.kind, self.step, self.attempt, self.sender)

    @classmethod
    def kind_name(cls) -> str:
        return str(cls.model_fields["kind"].default)

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(
            self, by_alias=True, exclude={name for name in self.optional if getattr(self, name) is None}
        )
