"""All that a run needs, built and checked before any process starts."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from feedermarket_core import limits
from feedermarket_core.errors import InputError, did_you_mean
from feedermarket_core.grid.feeder import Feeder
from feedermarket_core.market.fleet import Fleet
from feedermarket_core.messages.setup import Setup
from feedermarket_core.scenario.events import Event, place_events
from feedermarket_core.scenario.file import PATH_KEYS
from feedermarket_core.scenario.guests import Guest, invite
from feedermarket_core.scenario.homes import build_fleet
from feedermarket_core.scenario.network import feeder_in_use, read_network
from feedermarket_core.scenario.outlook import Outlook
from feedermarket_core.scenario.roster import build_roster, named_nodes
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.supply import Supply
from feedermarket_core.scenario.upstream import build_upstream, check_bands

Part = TypeVar("Part")

_USUAL_WORKERS = 300


@dataclass(frozen=True)
class World:
    scenario: Scenario
    setup: Setup  # what every service is told
    outlook: Outlook  # of the built-in aggregators. Only an aggregator's own worker is given its part
    guests: dict[str, Guest]  # the users' own participants, by id
    input_hashes: dict[str, str]  # SHA-256 of each file, by its setting

    @property
    def fleet(self) -> Fleet:
        """Over all steps of data, without events."""
        return self.outlook.data


def build_world(scenario: Scenario) -> World:
    """It loads the code of the scenario's own participants."""
    problems: list[str] = []

    def attempt(build: Callable[[], Part]) -> Part | None:
        try:
            return build()
        except InputError as error:
            problems.extend(error.problems)
            return None

    network = attempt(lambda: read_network(scenario.feeder))
    if not network and (lines := scenario.feeder.lines):
        attempt(lambda: named_nodes(scenario.fleet, [end for line in lines for end in (line.near, line.far)]))
    roster = attempt(lambda: build_roster(scenario, network)) if network else None
    starts = attempt(lambda: _worker_starts(scenario, roster.ids)) if roster else None
    supply = attempt(lambda: Supply(scenario))
    attempt(lambda: check_bands(scenario))
    if problems or not (network and roster and starts and supply):
        raise InputError(*problems)

    timeline, supplied, all_nodes = supply.timeline, supply.of(roster), network.feeder.nodes()
    fleet = build_fleet(scenario, timeline, roster, supplied.profiles)
    if not max(np.abs(values).max() for values in fleet.arrays().values()) <= limits.MAGNITUDE:
        raise InputError(
            f"fleet: a power, energy or weight exceeds {limits.MAGNITUDE:g}. Is a unit or meters.scale wrong?"
        )
    events = place_events(scenario.events, timeline, scenario.time.steps, all_nodes, roster.ids)
    guests = invite(scenario, timeline, all_nodes, roster.ids)
    nodes = [*roster.nodes(supplied.profiles.rank), *(guest.node for guest in guests.values())]
    everyone = Fleet.join([fleet.during(0, 1, fleet.x0_kwh), *(guest.connection(1) for guest in guests.values())])
    derated = [event for event in events if event.kind == "derate"]
    feeder, notes = feeder_in_use(
        network, scenario.feeder, set(nodes), [event.target or "" for event in derated], roster.for_all_loads
    )
    upstream, tariff_notes = build_upstream(scenario, timeline, everyone)
    outlook = Outlook(fleet, scenario.forecast.method, supplied.aid, scenario.forecast.error)
    claims = {"equal_kw": roster.homes * 1.0, "solar": supplied.profiles.solar_kwp}.get(scenario.envelopes.sharing)
    setup = Setup(
        start=timeline.time_of(0),
        timezone=timeline.timezone,
        steps=scenario.time.steps,
        step_minutes=timeline.step_minutes,
        horizon=scenario.time.horizon,
        shrinking=scenario.time.shrinking,
        feeder=_with_ratings_for(derated, feeder, everyone),
        aggregators=[*roster.ids, *guests],
        nodes=nodes,
        homes=[*roster.homes.tolist(), *[1] * len(guests)],
        worker_starts=[*starts, *range(len(fleet), len(nodes))],
        outside=sorted(set(scenario.bus.outside)),
        guests=list(guests),
        upstream=upstream,
        events=events,
        lost_load_c_per_kwh=scenario.market.lost_load_c_per_kwh,
        clearing=scenario.market.clearing,
        limit_trading=scenario.market.limit_trading,
        ac_safe=scenario.envelopes.ac_safe,
        export_kept=scenario.envelopes.export_kept,
        claims=None if claims is None else [*claims.round(6).tolist(), *[float(claims.min())] * len(guests)],
        forecast=scenario.forecast.method,
        physical_storage=fleet.is_physical,
        solver=scenario.market.solver,
        pace_s=scenario.bus.pace_s,
        deadline_s=scenario.bus.deadline_s,
        on_silence=scenario.bus.on_silence,
        fleet_sha256=_fingerprint(outlook, scenario),
        notes=[
            *notes,
            *roster.notes,
            *supplied.notes,
            *tariff_notes,
            *(f"{name} was played by an outside program." for name in scenario.bus.outside[:5]),
        ],
    )
    _check_events(setup)
    return World(scenario, setup, outlook, guests, _input_hashes(scenario, network.files, guests))


def _worker_starts(scenario: Scenario, ids: list[str]) -> list[int]:
    """An outside participant is a worker of its own."""
    bus, place = scenario.bus, {name: at for at, name in enumerate(ids)}
    if unknown := [name for name in bus.outside if name not in place]:
        raise InputError(
            *(f"bus.outside: {name!r} is not an aggregator.{did_you_mean(name, place)}" for name in unknown[:10])
        )
    usual = 1 if scenario.market.clearing == "peer" else -(-len(place) // _USUAL_WORKERS)
    starts = set(range(0, len(place), bus.aggregators_per_worker or usual))
    starts |= {place[name] + after for name in bus.outside for after in (0, 1)}
    return sorted(starts - {len(place)})


def _with_ratings_for(derated: Sequence[Event], feeder: Feeder, fleet: Fleet) -> Feeder:
    """A line needs rows to be derated, so one without a rating gets one that is beyond reach."""
    ranges = np.abs([fleet.p_min_kw, fleet.p_max_kw, fleet.q_max_kvar]).sum()
    drawn = sum(abs(site.load_kw + site.shunt_kw) + abs(site.load_kvar + site.shunt_kvar) for site in feeder.sites)
    named, ample = {event.target for event in derated}, {"limit_kva": min(float(ranges + 2 * drawn), limits.MAGNITUDE)}
    lines = [
        line.model_copy(update=ample) if node in named and line.limit_kva is None else line
        for line, node in zip(feeder.lines, feeder.nodes()[1:], strict=True)
    ]
    return feeder.model_copy(update={"lines": lines})


def _check_events(setup: Setup) -> None:
    for at, event in enumerate(setup.events):
        if event.kind == "derate" and setup.bound(event.start).min() <= 0:
            raise InputError(f"events[{at}].limit_kva: the background load alone would overload the line.")
        if event.kind == "leave" and event.target in setup.outside:
            raise InputError(f"events[{at}].aggregator: {event.target!r} is an outside participant.")


def _fingerprint(outlook: Outlook, scenario: Scenario) -> str:
    guests = [(own.model.rpartition(":")[2], own.parameters) for own in scenario.participants]
    digest = hashlib.sha256(repr((outlook.error, guests)).encode())
    for values in (*outlook.data.arrays().values(), *([] if outlook.aid is None else [outlook.aid])):
        digest.update(values.astype(np.float32).tobytes())  # coarse, so that the last bit of exp() does not count
    return digest.hexdigest()


def _input_hashes(scenario: Scenario, feeder_files: list[Path], guests: dict[str, Guest]) -> dict[str, str]:
    files = {
        f"{section}.{name}": [path]
        for section, name in PATH_KEYS
        if section != "bus" and (path := getattr(getattr(scenario, section), name)) is not None
    }
    files |= {"feeder.file": feeder_files} if feeder_files else {}
    if code := list(dict.fromkeys(file for guest in guests.values() if (file := guest.file))):
        files["participants"] = code
    hashes = {}
    for key, paths in files.items():
        digest = hashlib.sha256()
        for path in paths:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)  # noqa: B023
        hashes[key] = digest.hexdigest()
    return hashes
