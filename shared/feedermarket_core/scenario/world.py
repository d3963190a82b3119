"""All that a run needs, built and checked before any process starts."""

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

import numpy as np

from feedermarket_core import limits
from feedermarket_core.errors import InputError, did_you_mean
from feedermarket_core.formats.case import CaseUpstream
from feedermarket_core.grid import ieee13
from feedermarket_core.grid.feeder import Feeder
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.messages.setup import Setup
from feedermarket_core.scenario import profiles
from feedermarket_core.scenario.file import PATH_KEYS
from feedermarket_core.scenario.homes import build_fleet
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.timeline import Timeline, on_the_clock
from feedermarket_core.validation import validate

Part = TypeVar("Part")

_SYNTHETIC_START = datetime(2012, 12, 6)
_USUAL_WORKERS = 300


@dataclass(frozen=True)
class World:
    scenario: Scenario
    setup: Setup  # what every service is told
    fleet: Fleet  # over all steps of data. Only an aggregator's own worker is given its part
    input_hashes: dict[str, str]  # SHA-256 of each file, by its setting


def build_world(scenario: Scenario) -> World:
    problems: list[str] = []

    def attempt(build: Callable[[Scenario], Part]) -> Part | None:
        try:
            return build(scenario)
        except InputError as error:
            problems.extend(error.problems)
            return None

    placed, timed = attempt(_feeder_and_hosts), attempt(_timeline_and_profiles)
    attempt(_check_tariff)
    attempt(_worker_starts)
    if problems or not placed or not timed:
        raise InputError(*problems)
    (feeder, hosts), (timeline, profile) = placed, timed

    fleet, count = build_fleet(scenario, timeline, profile), scenario.fleet.aggregators
    if not max(np.abs(values).max() for values in fleet.arrays().values()) <= limits.MAGNITUDE:
        raise InputError(
            f"fleet: a power, energy or weight exceeds {limits.MAGNITUDE:g}. Is a unit or meters.scale wrong?"
        )
    place = np.argsort(np.argsort(profile.rank, kind="stable"))
    fingerprint = hashlib.sha256()
    for values in fleet.arrays().values():
        fingerprint.update(values.astype(np.float32).tobytes())  # coarse, so that the last bit of exp() does not count
    setup = Setup(
        start=timeline.time_of(0),
        timezone=timeline.timezone,
        steps=scenario.time.steps,
        step_minutes=timeline.step_minutes,
        horizon=scenario.time.horizon,
        shrinking=scenario.time.shrinking,
        feeder=feeder,
        aggregators=_ids(scenario),
        nodes=[hosts[at] for at in place * len(hosts) // count],
        worker_starts=_worker_starts(scenario),
        outside=sorted(set(scenario.bus.outside)),
        upstream=_upstream(scenario, timeline, fleet),
        lost_load_c_per_kwh=scenario.market.lost_load_c_per_kwh,
        export_kept=scenario.envelopes.export_kept,
        solver=scenario.market.solver,
        pace_s=scenario.bus.pace_s,
        deadline_s=scenario.bus.deadline_s,
        on_silence=scenario.bus.on_silence,
        fleet_sha256=fingerprint.hexdigest(),
        notes=[*profile.notes, *(f"{name} was played by an outside program." for name in scenario.bus.outside[:5])],
    )
    return World(scenario, setup, fleet, _input_hashes(scenario))


def _ids(scenario: Scenario) -> list[str]:
    count = scenario.fleet.aggregators
    return [f"a{number:0{max(3, len(str(count)))}}" for number in range(1, count + 1)]


def _worker_starts(scenario: Scenario) -> list[int]:
    """An outside participant is a worker of its own."""
    place = {name: at for at, name in enumerate(_ids(scenario))}
    if unknown := [name for name in scenario.bus.outside if name not in place]:
        raise InputError(
            *(f"bus.outside: {name!r} is not an aggregator.{did_you_mean(name, place)}" for name in unknown[:10])
        )
    starts = set(range(0, len(place), scenario.bus.aggregators_per_worker or -(-len(place) // _USUAL_WORKERS)))
    starts |= {place[name] + after for name in scenario.bus.outside for after in (0, 1)}
    return sorted(starts - {len(place)})


def _feeder_and_hosts(scenario: Scenario) -> tuple[Feeder, list[str]]:
    """The feeder, and the nodes that get aggregators."""
    own = scenario.feeder
    lines = ieee13.LINES if own.lines is None else own.lines
    voltages = own.model_dump(include={"base_kv", "v_root_pu", "v_min_pu", "v_max_pu"})
    root = own.root or (lines[0].near if lines else ieee13.ROOT)
    named = dict.fromkeys(end for line in lines for end in (line.near, line.far))
    problems = [
        f"fleet.nodes: {node!r} is not a node of the feeder.{did_you_mean(node, named)}"
        for node in [node for node in scenario.fleet.nodes or [] if node not in named][:40]
    ]
    problems += [
        f"fleet.nodes: {node!r} is listed twice." for node, n in Counter(scenario.fleet.nodes).items() if n > 1
    ]
    try:
        feeder = validate(Feeder, {"root": root, "lines": lines, **voltages}, "feeder")
    except InputError as error:
        raise InputError(*error.problems, *problems) from None
    if problems:
        raise InputError(*problems)
    return feeder, scenario.fleet.nodes or (ieee13.PLACEMENT if own.lines is None else feeder.nodes()[1:])


def _timeline_and_profiles(scenario: Scenario) -> tuple[Timeline, profiles.Profiles]:
    time = scenario.time
    if scenario.meters.file is None:
        start = on_the_clock(time.start or _SYNTHETIC_START, time.timezone)
        timeline = Timeline(start, time.timezone, time.step_minutes, time.data_steps)
        return timeline, profiles.synthetic(scenario, timeline)
    from feedermarket_core.readers.meters.read import read_meters  # slow to import

    meters = read_meters(scenario.meters, time.timezone)
    start = on_the_clock(time.start, time.timezone) if time.start else meters.first_midnight(time.timezone)
    timeline = Timeline(start, time.timezone, time.step_minutes, time.data_steps)
    return timeline, profiles.metered(scenario, timeline, meters)


def _check_tariff(scenario: Scenario) -> None:
    own = scenario.upstream
    for start in sorted({*own.import_c_per_kwh, *own.export_c_per_kwh}) if own.connected else []:
        pays, paid = (
            bands[max((at for at in bands if at <= start), default=max(bands))]
            for bands in (own.import_c_per_kwh, own.export_c_per_kwh)
        )
        if paid > pays:
            raise InputError(
                f"upstream.export_c_per_kwh: from {start} it is {paid:g}, above the import price of {pays:g}. "
                "The feeder could then buy and sell at once for a profit."
            )


def _upstream(scenario: Scenario, timeline: Timeline, fleet: Fleet) -> CaseUpstream | None:
    own = scenario.upstream
    if not own.connected:
        return None
    ample_kw, ample_kvar = (min(2 * float(own.sum()), limits.MAGNITUDE) for own in (fleet.p_max_kw, fleet.q_max_kvar))
    return CaseUpstream(
        import_c_per_kwh=timeline.mean_of_bands(own.import_c_per_kwh).tolist(),
        export_c_per_kwh=timeline.mean_of_bands(own.export_c_per_kwh).tolist(),
        import_max_kw=ample_kw if own.import_max_kw is None else own.import_max_kw,
        export_max_kw=ample_kw if own.export_max_kw is None else own.export_max_kw,
        q_max_kvar=ample_kvar if own.q_max_kvar is None else own.q_max_kvar,
    )


def _input_hashes(scenario: Scenario) -> dict[str, str]:
    hashes = {}
    for section, name in PATH_KEYS:
        if section != "bus" and (path := getattr(getattr(scenario, section), name)) is not None:
            with path.open("rb") as file:
                hashes[f"{section}.{name}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes
