"""The header and the encoding that all messages share.

A series over the window travels as a packed `Matrix`. Values of one step are plain lists, so that the log can be read.
"""

from functools import cache
from typing import ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

VERSION = 1

Cause = Literal["duplicate", "late", "malformed", "oversized", "newer"]  # why a message is discarded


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
    @cache
    def kind_name(cls) -> str:
        return str(cls.model_fields["kind"].default)

    def encode(self) -> bytes:
        left_out = {name for name in self.optional if getattr(self, name) is None}
        return self.__pydantic_serializer__.to_json(self, by_alias=True, exclude=left_out or None)
