"""Places a scenario's events on the run's steps, and checks them against the feeder."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from math import ceil

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.events import Event
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.timeline import Timeline, on_the_clock
from feedermarket_core.network.circuit import PHASES
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.scenario.circuit import background_kva
from feedermarket_core.scenario.settings.time import EventSettings


def place_events(
    stated: Sequence[EventSettings], timeline: Timeline, counted: range, nodes: Sequence[str], ids: Sequence[str]
) -> list[Event]:
    """Converts the events' times to steps, and checks the lines and aggregators that they name.

    An event is active in every step that it touches. It must start within the run, which ends with the `counted`
    steps. A time of day falls in those, and only a date can put an event in the warm-up.
    """
    events, problems = [], []
    for at, settings in enumerate(stated):
        place = f"events[{at}]"
        minute = _minutes_into_the_run(settings.at, timeline, counted.start, f"{place}.at")
        if not 0 <= minute < counted.stop * timeline.step_minutes:
            first = 0 if isinstance(settings.at, datetime) else counted.start
            span = f"{timeline.time_of(first):%Y-%m-%d %H:%M} to {timeline.time_of(counted.stop):%Y-%m-%d %H:%M}"
            problems.append(f"{place}.at: lies outside the run, which {'is counted' if first else 'goes'} from {span}.")
        problems += _unknown(f"{place}.line", settings.line, nodes[1:], "the far node of a line")
        problems += _unknown(f"{place}.aggregator", settings.aggregator, ids, "a built-in aggregator")
        stop = timeline.steps
        if settings.hours is not None:
            stop = min(ceil((minute + 60 * settings.hours) / timeline.step_minutes - 1e-9), stop)
        events.append(
            Event(
                kind=settings.kind,
                start=minute // timeline.step_minutes,
                stop=stop,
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


def lengthened_events(
    stated: Sequence[EventSettings], events: Sequence[Event], timeline: Timeline, counted: range
) -> Iterator[str]:
    """A warning if events start or end within a step, since how long they then last depends on the step's length."""
    extra_minutes = {}
    for at, (settings, event) in enumerate(zip(stated, events, strict=True)):
        minute = _minutes_into_the_run(settings.at, timeline, counted.start, f"events[{at}].at")
        end = min(event.stop, counted.stop) * timeline.step_minutes
        late = 0.0 if settings.hours is None else max(end - minute - 60 * settings.hours, 0.0)
        if extra := round(minute % timeline.step_minutes + late, 3):
            extra_minutes[at] = extra
    if extra_minutes:
        at = max(extra_minutes, key=extra_minutes.__getitem__)
        others = f" Other events that last longer: {len(extra_minutes) - 1}." if len(extra_minutes) > 1 else ""
        yield (
            f"events[{at}] lasts {extra_minutes[at]:g} minutes longer than stated, since an event holds in every step "
            f"of {timeline.step_minutes} minutes that it touches.{others}"
        )


def _minutes_into_the_run(at: datetime | str, timeline: Timeline, first: int, place: str) -> int:
    """The minutes from the run's start to `at`. A time of day means its first occurrence from step `first` on."""
    if isinstance(at, datetime):
        return round((on_the_clock(at, timeline.timezone, place).timestamp() - timeline.start.timestamp()) / 60)
    by_minute = Timeline(timeline.time_of(first), timeline.timezone, 1, 2 * 1440).wall_minutes % 1440
    return first * timeline.step_minutes + int(np.argmax(by_minute == int(at[:2]) * 60 + int(at[3:])))


def _unknown(place: str, name: str | None, known: Sequence[str], what: str) -> Iterator[str]:
    if name is not None and name not in known:
        yield f"{place}: {name!r} is not {what}.{did_you_mean(name, known[:2000])}"


def with_ratings_for(derated: Sequence[Event], feeder: Feeder, fleet: Fleet) -> Feeder:
    """Gives each unrated line that an event derates a rating that no flow can reach, so that it has constraints."""
    if not derated:
        return feeder
    ranges = np.abs([fleet.p_min_kw, fleet.p_max_kw, fleet.q_max_kvar]).sum()
    drawn = sum(abs(site.load_kw + site.shunt_kw) + abs(site.load_kvar + site.shunt_kvar) for site in feeder.sites)
    named = {event.target for event in derated}
    reach_kva = ranges + 2 * drawn
    if feeder.circuit:
        reach_kva = len(PHASES) * (ranges + 2 * background_kva(feeder.circuit))  # all of it may be on one phase
    ample = {"limit_kva": min(float(reach_kva), limits.MAGNITUDE)}
    lines = [
        line.model_copy(update=ample) if node in named and line.limit_kva is None else line
        for line, node in zip(feeder.lines, feeder.nodes()[1:], strict=True)
    ]
    return feeder.model_copy(update={"lines": lines})


def check_events(context: RunContext) -> None:
    """Refuses a derating that a balanced base case alone would exceed, and an external participant that leaves."""
    setup, network = context.setup, context.network
    for at, event in enumerate(setup.events):
        if (
            event.kind == "derate"
            and not setup.has_phases
            and _is_overloaded(network, context.ratings_kva(event.start))
        ):
            raise InputError(f"events[{at}].limit_kva: the background load alone would overload the line.")
        if event.kind == "leave" and event.target in setup.outside:
            raise InputError(f"events[{at}].aggregator: {event.target!r} is an external participant.")


def _is_overloaded(network: NetworkModel, ratings_kva: Floats) -> bool:
    """Whether the base case alone reaches one of these ratings."""
    return bool((network.bound_at_ratings(ratings_kva)[network.bound > 0] <= 0).any())
