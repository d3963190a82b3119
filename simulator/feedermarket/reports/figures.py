"""Charts and drawings with Matplotlib."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from feedermarket_core.views.blocks import BLACK, GREY, RED, Chart, Drawing, Series

_STYLE = {
    "font.size": 9,
    "text.parse_math": False,  # a name may hold dollar signs
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "svg.hashsalt": "feedermarket",
    "svg.fonttype": "none",
}
_NODE_LABEL: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 8}
_DASHES = {"solid": "-", "dash": "--", "dot": ":"}
_LEGEND_CHARACTERS = 105
_LEAST_SPAN_SHARE = 1e-6  # of an axis's values, or of 1 if they are smaller
_MOST_BARS = 300  # beyond which bars are too thin to see, and slow to draw, so lines stand for them


class _Figure(Figure):
    """A figure that a notebook can show without pyplot, and so shows only once."""

    def _repr_png_(self) -> bytes:
        return _saved(self, "png", dpi=110)


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def picture(block: Chart | Drawing, kind: str) -> bytes:
    """A chart or drawing as an "svg" or "png" file."""
    return _saved(draw(block), kind, dpi=300)


def draw(block: Chart | Drawing) -> Figure:
    """A chart or drawing as a Matplotlib figure. It has no title, since a page or a caption gives that."""
    with _styled():
        figure = _Figure((6.4, 3.1), layout="constrained")
        if isinstance(block, Chart):
            _chart_with_panel(figure, block)
            least_for_legend = 1 if block.names_its_line else 2
        else:
            _drawing(figure.subplots(), block)
            least_for_legend = 1
        entries = _legend_entries(figure)
        if len(entries) >= least_for_legend:
            columns = _legend_columns(list(entries))
            figure.legend(entries.values(), entries, loc="outside upper left", ncols=columns, frameon=False, fontsize=8)
    return figure


def _saved(figure: Figure, kind: str, dpi: int) -> bytes:
    file = io.BytesIO()
    metadata = dict.fromkeys(("Date", "Creator", "Type", "Format")) if kind == "svg" else None
    with _styled():
        figure.savefig(file, format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()


def _legend_entries(figure: Figure) -> dict[str, Artist]:
    """The figure's lines by their names. A name that both of its panels use is listed once."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        lines, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, lines, strict=True))
    return entries


def _legend_columns(labels: list[str]) -> int:
    """As many as fit across the figure, up to five."""
    widths = sorted((len(label) + 7 for label in labels), reverse=True)  # with the line's sample, in characters
    return next((count for count in (5, 4, 3, 2) if sum(widths[:count]) <= _LEGEND_CHARACTERS), 1)


def _chart_with_panel(figure: Figure, chart: Chart) -> None:
    if not (panel := chart.below):
        _chart(figure.subplots(), chart)
        return
    figure.set_figheight(4.4)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    _chart(upper, chart)
    _chart(
        lower,
        replace(chart, y_label=panel.y_label, series=panel.series, levels=panel.levels, levels_name=panel.levels_name),
    )
    upper.label_outer()


def _chart(axes: Axes, chart: Chart) -> None:
    bars = [series for series in chart.series if series.style == "bar"]
    for series in chart.series:
        x = np.arange(len(series.y)) if series.x is None else series.x
        look = {"label": series.name, "color": series.colour}
        if series.style == "bar":
            _bars(axes, chart, series, next(at for at, bar in enumerate(bars) if bar is series), len(bars))
        elif series.style == "band":
            axes.fill_between(x, series.y if series.low is None else series.low, series.y, alpha=0.35, lw=0, **look)  # type: ignore[arg-type]
        elif series.style == "points" or len(x) == 1:
            axes.plot(x, series.y, "o", ms=4, **look)  # type: ignore[arg-type]
        else:
            axes.plot(x, series.y, _DASHES[series.style], lw=1.4 if series.x is None else 0.9, **look)  # type: ignore[arg-type]
    for at, level in enumerate(chart.levels):
        axes.axhline(level, color=BLACK, lw=0.8, ls=":", label="" if at else chart.levels_name)
    along, across = (axes.yaxis, axes.xaxis) if chart.sideways else (axes.xaxis, axes.yaxis)
    if chart.x.names:
        along.set_ticks(chart.x.ticks, [chart.x.names[at] for at in chart.x.ticks])
    along.set_inverted(chart.sideways)
    along.set_label_text(chart.x.label)
    across.set_label_text(chart.y_label)
    across.grid(color="#e8e8e8")
    axes.set_axisbelow(True)
    if not chart.sideways and sum(len(chart.x.names[at]) for at in chart.x.ticks) > 70:
        axes.tick_params("x", labelrotation=40)
    if chart.log:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    elif not chart.sideways:
        _hide_rounding_errors(axes)


def _hide_rounding_errors(axes: Axes) -> None:
    """Draws values that differ only by a solver's accuracy as the constant that they are."""
    low, high = axes.get_ylim()
    size = max(abs(high), 1.0)
    if high - low < _LEAST_SPAN_SHARE * size:
        axes.set_ylim(low - 0.05 * size, high + 0.05 * size)


def _bars(axes: Axes, chart: Chart, series: Series, place: int, count: int) -> None:
    """Draws a series as bar number `place` in groups of `count` bars."""
    x = np.arange(len(series.y)) + 0.8 * ((place + 0.5) / count - 0.5)
    low = 0 if series.low is None else series.low
    if len(x) > _MOST_BARS and not chart.sideways:
        axes.vlines(x, low, series.y, lw=0.5, label=series.name, color=series.colour)
        return
    draw = axes.barh if chart.sideways else axes.bar
    draw(x, series.y - low, 0.8 / count, low, label=series.name, color=series.colour)


def _drawing(axes: Axes, drawing: Drawing) -> None:
    places = np.column_stack([drawing.x, drawing.y])
    few = len(drawing.names) <= 40
    lines = np.stack([places[list(drawing.parent)], places[1:]], axis=1)
    size = 90 if few else 14
    axes.add_collection(LineCollection(list(lines), colors=GREY, zorder=1))
    if drawing.marked_lines:
        marked = list(lines[list(drawing.marked_lines)])
        axes.add_collection(LineCollection(marked, colors=RED, linewidths=4, label="Thermal rating binds", zorder=1))
    low, high = drawing.value_range
    dots = axes.scatter(drawing.x, drawing.y, size, drawing.value, vmin=low, vmax=high, zorder=2)
    if drawing.marked_nodes:
        x, y = places[list(drawing.marked_nodes)].T
        axes.scatter(
            x, y, 2.5 * size, marker="D", facecolors="none", edgecolors=RED, label=drawing.marked_nodes_name, zorder=3
        )
    axes.annotate(f"{drawing.names[0]} (root)", places[0], (0, -15), **_NODE_LABEL)
    if few:
        for node in range(1, len(places)):
            is_marked = node in drawing.marked_nodes
            axes.annotate(drawing.names[node], places[node], (20, -3) if is_marked else (0, 7), **_NODE_LABEL)
    axes.figure.colorbar(dots, label=drawing.value_label)
    axes.margins(0.08, 0.12)
    axes.set_axis_off()
