"""The parts of a view. The dashboard and the reports draw each by its class name.

All strings in them are plain text, which whoever draws them must escape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import counted

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE, BLACK, GREY = PALETTE = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#222222", "#888888",
)  # fmt: skip

Style = Literal["solid", "dash", "dot", "band", "bar", "points"]
Tone = Literal["plain", "note", "warning"]

_LINE_STYLES: tuple[Style, ...] = ("solid", "dash", "dot")
_NOTES_SHOWN, _WARNINGS_SHOWN = 3, 4  # of a list that is long enough to be folded


@dataclass(frozen=True)
class Text:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Heading:
    """The title of a part of a report."""

    text: str


@dataclass(frozen=True)
class Remarks:
    """A list of notes or of warnings, whose end may be folded away until the reader opens it. `remarks` makes one."""

    key: str
    tone: Tone
    shown: Sequence[str]
    folded: Sequence[str]
    folded_label: str  # always visible, and says how many are folded


@dataclass(frozen=True)
class Table:
    key: str
    title: str
    columns: Sequence[str]  # none for a list of labels and their values
    rows: Sequence[Sequence[str]]
    numbers_from: int | None = None  # the first of the columns that hold numbers
    lead: str = ""
    links: Sequence[str] = ()  # for each row, an address relative to the dashboard's, or "#CHOICE=VALUE"
    wide: bool = False
    numbers_to: int | None = None  # the first column of text after the numbers, if there is one
    height: int = 1  # how many cards may stand above one another beside it


@dataclass(frozen=True)
class Series:
    name: str
    y: Floats  # NaN leaves a gap
    colour: str
    style: Style = "solid"
    low: Floats | None = None  # where a band or a bar starts
    x: Floats | None = None  # on an axis of numbers. NaN leaves a gap
    labels: Sequence[str] = ()  # of each of those points


@dataclass(frozen=True)
class Axis:
    label: str
    names: Sequence[str]  # of the positions 0, 1, ... An axis of numbers has none
    ticks: Sequence[int]  # the positions that are named on the axis
    is_time: bool = False  # then positions are steps

    @classmethod
    def of(cls, label: str, names: Sequence[str], most: int = 16) -> "Axis":
        """An axis with at most `most` evenly spaced ticks."""
        return cls(label, names, list(range(0, len(names), -(-len(names) // most))))


@dataclass(frozen=True)
class Panel:
    """Lines with a unit of their own, drawn under a chart and along its axis."""

    y_label: str
    series: Sequence[Series]
    levels: Sequence[float] = ()
    levels_name: str = ""


@dataclass(frozen=True)
class Chart:
    key: str
    title: str
    x: Axis
    y_label: str  # with its unit
    series: Sequence[Series]
    levels: Sequence[float] = ()  # limits, drawn as lines across
    sideways: bool = False
    log: bool = False
    names_its_line: bool = False  # whether even a single series gets a legend
    below: Panel | None = None
    levels_name: str = ""  # for the legend
    lead: str = ""  # a sentence under the title, on how to read the chart


@dataclass(frozen=True)
class Drawing:
    """The feeder. Node 0 is the root, and line l runs from `parent[l]` to node l + 1."""

    key: str
    title: str
    names: Sequence[str]
    x: Floats
    y: Floats
    parent: Sequence[int]
    value: Floats  # NaN where a node has none
    value_label: str
    value_range: tuple[float, float]
    marked_nodes: Sequence[int] = field(default_factory=list)
    marked_lines: Sequence[int] = field(default_factory=list)
    chosen: int | None = None
    marked_nodes_name: str = "Voltage limit binds"  # for the legend


Block = Text | Heading | Remarks | Table | Chart | Drawing


def remarks(texts: Sequence[str], tone: Tone) -> list[Remarks]:
    """Notes or warnings as one block, or as no block if there are none. A long list shows only its first few."""
    noun, count = ("warning", _WARNINGS_SHOWN) if tone == "warning" else ("note", _NOTES_SHOWN)
    if len(texts) <= count + 1:  # folding a single one would save no line
        count = len(texts)
    shown, folded = texts[:count], texts[count:]
    return [Remarks(f"{noun}s", tone, shown, folded, counted(len(folded), f"more {noun}"))] if texts else []


def line_look(at: int) -> tuple[str, Style]:
    """The colour and line style of a chart's series number `at`."""
    return PALETTE[at % 7], _LINE_STYLES[at // 7 % 3]


def figure(value: float, digits: int = 2) -> str:
    """A number as text, with thousands separators and no negative zero. NaN becomes "none"."""
    return "none" if np.isnan(value) else f"{round(value, digits) + 0.0:,.{digits}f}"


def adding_up(parts: Sequence[float] | Floats, digits: int) -> list[str]:
    """The parts and then their total, rounded so that the printed figures add up."""
    running = np.round(np.cumsum(parts), digits)
    return [figure(value, digits) for value in (*np.diff(running, prepend=0), running[-1])]
