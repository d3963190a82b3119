"""Counts, lists, times, events and constraints in words."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import groupby

from feedermarket_core.base import counting
from feedermarket_core.model.events import Event
from feedermarket_core.network.circuit import Customer
from feedermarket_core.network.model import Constraint
from feedermarket_core.protocol.messages.setup import Setup

listed = partial(counting.listed, most=4)  # fewer items than in a note, since a summary has one line for each list


def clock(step: int, setup: Setup) -> str:
    """A step's start as a time of day, with the date in a run of more than a day."""
    is_one_day = setup.steps * setup.step_minutes <= 1440
    return setup.timeline.time_of(step).strftime("%H:%M" if is_one_day else "%d %b %H:%M")


def time_spans(steps: Sequence[int], setup: Setup) -> str:
    """Steps as the spans of time that they cover, such as "11:00 to 12:30, 15:00 to 15:30"."""
    consecutive = [
        [step for _, step in group] for _, group in groupby(enumerate(steps), lambda pair: pair[1] - pair[0])
    ]
    if len(steps) == setup.steps:
        return "in every step"
    return listed([f"{clock(span[0], setup)} to {clock(span[-1] + 1, setup)}" for span in consecutive])


def event_in_words(event: Event, setup: Setup) -> str:
    what = {
        "outage": "the upstream grid is lost",
        "derate": f"the line to {event.target} is derated to {event.value or 0:,g} kVA",
        "cloud": f"cloud leaves {event.value or 0:.0%} of the solar",
        "leave": f"{event.target} is away",
    }
    span = time_spans(range(event.start, min(event.stop, setup.steps)), setup)
    return f"{what[event.kind]} {span} ({'announced' if event.announced else 'unannounced'})"


def limit_in_words(constraint: Constraint) -> str:
    phase = f", phase {constraint.phase}" if constraint.phase else ""
    if not constraint.is_thermal:
        place = f"customer {constraint.element}" if constraint.bus else f"node {constraint.element}"
        words = f"the {'upper' if constraint.kind == 'v_max' else 'lower'} voltage limit at {place}{phase}"
        return f"{words} (node {constraint.bus})" if constraint.bus not in (None, constraint.element) else words
    element = constraint.element if constraint.bus else f"the line to node {constraint.element}"
    words = f"the rating of {element}{phase}"
    return words if constraint.side is None else f"{words} (side {constraint.side})"


def limit_labels(constraints: Sequence[Constraint]) -> list[str]:
    """Short names, for a list or a legend. The side of a rating's polygon is named only to tell two apart."""
    labels = []
    for each in constraints:
        kind = {"v_max": "upper voltage at", "v_min": "lower voltage at", "thermal": "rating of"}[each.kind]
        place = each.element
        if not each.bus:
            place = f"the line to node {place}" if each.is_thermal else f"node {place}"
        labels.append(f"{kind} {place} ({each.phase})" if each.phase else f"{kind} {place}")
    counts = Counter(labels)
    return [
        f"{label} side {each.side}" if counts[label] > 1 else label
        for label, each in zip(labels, constraints, strict=True)
    ]


def customer_in_words(customer: Customer) -> str:
    """Such as "customer house1 (phase b)"."""
    phases = customer.all_phases
    return f"customer {customer.name} ({'phase' if len(phases) == 1 else 'phases'} {phases})"


def printable(text: str) -> str:
    """The text with control characters escaped, so that a name from a user's file cannot steer the terminal."""
    return text if text.isprintable() else "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
