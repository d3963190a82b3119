"""A run's summary in words: what happened to the homes and to the grid, and then the prices and the run itself."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from feedermarket_core.base.counting import counted
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.profiles import SYNTHETIC_NOTE
from feedermarket_core.views.blocks import Remarks, remarks
from feedermarket_core.views.words.grid import grid_lines
from feedermarket_core.views.words.homes import home_lines
from feedermarket_core.views.words.phrases import clock, event_in_words, listed, printable
from feedermarket_core.views.words.trade import trade_lines


@dataclass(frozen=True)
class Section:
    """A part of the summary. Each of its lines is a label and a text."""

    key: str
    title: str
    lines: list[tuple[str, str]]


def summary_text(folder: RunFolder) -> str:
    """The summary that is printed at the end of a run."""
    summary = folder.summary()
    lines = [opening(summary, folder)]
    for section in sections(summary, folder):
        lines += ["", section.title, *(f"  {label:<17}{text}" for label, text in section.lines)]
    lines.append("")
    for notes in folded_notes(summary):
        lines += [f"Note: {note}" for note in notes.shown]
        if notes.folded:
            lines.append(f"{notes.folded_label} are in summary.json, the report and the dashboard.")
    lines += [f"Warning: {text}" for text in summary["warnings"]]  # never folded, since a terminal cannot unfold them
    lines.append(f"Saved in {folder.path}")
    return "\n".join(map(printable, lines))


def opening(summary: dict[str, Any], folder: RunFolder) -> str:
    """What was run, and which part of it the figures are of."""
    setup = folder.setup
    how = ["with an upstream grid" if setup.upstream else "as an island"]
    if rules := folder.context.traits.in_words:
        how.append(rules)
    text = (
        f"Ran {counted(summary['steps'], 'round')} of {counted(summary['aggregators'], 'aggregator')} from "
        f"{setup.timeline.time_of(0):%Y-%m-%d %H:%M}, {', '.join(how)}."
    )
    if warm_up_steps := summary.get("warm_up_steps"):
        text += (
            f" After a warm-up of {counted(warm_up_steps, 'round')}, these figures are of the {summary['hours']:,g} h "
            f"from {clock(warm_up_steps, setup)}."
        )
    return text


def sections(summary: dict[str, Any], folder: RunFolder) -> list[Section]:
    """The run's main figures. A section with nothing to say is left out."""
    context = folder.context
    trade_title = "The market" if context.traits.has_prices else "Payments"
    found = [
        Section("homes", "The homes", list(home_lines(summary, context.setup))),
        Section("grid", "The grid", list(grid_lines(summary, context))),
        Section("trade", trade_title, list(trade_lines(summary, context))),
        Section("simulation", "The simulation", list(_simulation_lines(summary, folder))),
    ]
    return [section for section in found if section.lines]


def folded_notes(summary: dict[str, Any]) -> list[Remarks]:
    """The run's notes, if it has any. That its data is synthetic comes first, and so is never folded away."""
    return remarks(sorted(summary["notes"], key=lambda note: note != SYNTHETIC_NOTE), "note")


def _simulation_lines(summary: dict[str, Any], folder: RunFolder) -> Iterator[tuple[str, str]]:
    setup = folder.setup
    if circuit := setup.feeder.circuit:
        size = f"{counted(len(circuit.buses), 'node')} and {counted(len(circuit.customers), 'customer')}"
        part = "in the market" if folder.context.traits.has_prices else "with limits"
        yield "Network model", f"phase by phase: {size}, {len(folder.context.network.point_names):,} {part}"
    elif "feeder.file" in folder.manifest.get("input_sha256", {}):
        yield "Network model", "balanced: one voltage for each node"
    if setup.events:
        yield "Events", listed([event_in_words(event, setup) for event in setup.events])
    if setup.forecast != "perfect":
        yield "Forecast", f"{setup.forecast}; for the welfare lost, compare --variant forecast.method=perfect"
    if summary["restarts"] or summary["discarded_messages"]:
        faults = counted(summary["restarts"], "restart"), counted(summary["discarded_messages"], "discarded message")
        yield "Faults survived", ", ".join(faults)
    if summary["fallbacks"]:
        yield "Fallbacks", f"{counted(summary['fallbacks'], 'window')} needed a second solver; see services.log"
