"""Places a scenario's events on the run's steps."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.events import Event
from feedermarket_core.model.timeline import Timeline, on_the_clock
from feedermarket_core.scenario.settings.time import EventSettings


def place_events(
    stated: Sequence[EventSettings], timeline: Timeline, steps: int, nodes: Sequence[str], ids: Sequence[str]
) -> list[Event]:
    """Converts the events' times to steps, and checks the lines and aggregators that they name.

    An event is active in every step that it touches. It must start within the run's `steps`.
    """
    events, problems = [], []
    for at, settings in enumerate(stated):
        place = f"events[{at}]"
        minute = _minutes_into_the_run(settings.at, timeline, f"{place}.at")
        if not 0 <= minute < steps * timeline.step_minutes:
            span = f"{timeline.time_of(0):%Y-%m-%d %H:%M} to {timeline.time_of(steps):%Y-%m-%d %H:%M}"
            problems.append(f"{place}.at: lies outside the run, which goes from {span}.")
        problems += _unknown(f"{place}.line", settings.line, nodes[1:], "the far node of a line")
        problems += _unknown(f"{place}.aggregator", settings.aggregator, ids, "a built-in aggregator")
        stop = (
            timeline.steps
            if settings.hours is None
            else np.ceil((minute + 60 * settings.hours) / timeline.step_minutes - 1e-9)
        )
        events.append(
            Event(
                kind=settings.kind,
                start=minute // timeline.step_minutes,
                stop=int(min(stop, timeline.steps)),
                announced=settings.announced,
                target=settings.line or settings.aggregator,
                value=settings.limit_kva or settings.solar_share,
            )
        )
    if {event.target for event in events if event.kind == "leave"} >= set(ids):
        problems.append("events: every aggregator leaves. One has to stay.")
    if problems:
        raise InputError(*problems)
    return events


def _minutes_into_the_run(at: datetime | str, timeline: Timeline, place: str) -> int:
    """The minutes from the run's start to `at`. A time of day means its first occurrence."""
    if isinstance(at, datetime):
        return round((on_the_clock(at, timeline.timezone, place).timestamp() - timeline.start.timestamp()) / 60)
    by_minute = Timeline(timeline.start, timeline.timezone, 1, 2 * 1440).wall_minutes % 1440
    return int(np.argmax(by_minute == int(at[:2]) * 60 + int(at[3:])))


def _unknown(place: str, name: str | None, known: Sequence[str], what: str) -> Iterator[str]:
    if name is not None and name not in known:
        yield f"{place}: {name!r} is not {what}.{did_you_mean(name, known[:2000])}"
