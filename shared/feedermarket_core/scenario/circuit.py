"""The run's feeder where it is modelled phase by phase: with its customers, its street and its voltage band."""

import logging
from collections.abc import Callable, Collection

import numpy as np

from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.network.circuit import EARTH, Circuit, Street, as_complex
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.network.phased.street import StreetSeries
from feedermarket_core.scenario.band import customer_bands
from feedermarket_core.scenario.connections import Connector
from feedermarket_core.scenario.feeder import FeederInUse, LoadedFeeder
from feedermarket_core.scenario.street import build_street

logger = logging.getLogger(__name__)

_VOLTAGES_CHECKED = 200_000  # conductors × steps, beyond which only the street's heaviest steps are solved
_LEAST_STEPS_CHECKED = 4
_LITTLE_ROOM_PU = 0.002
_MANY_CUSTOMERS = 300


def circuit_in_use(
    loaded: LoadedFeeder,
    connector: Connector,
    replaced: Collection[str],
    timeline: Timeline,
    add_homes: Callable[[Circuit], tuple[Street, list[str]]] | None = None,
) -> FeederInUse:
    """The per-phase feeder that the market sees. The fleet replaces the loads of the `replaced` customers.

    `add_homes` returns a circuit's street with the homes that do not join the market added, and notes. The street may
    violate limits, and none is relaxed here. It only has to have an AC solution.
    """
    settings, customers = loaded.settings, connector.customers
    circuit = customers.circuit
    places = {at for at, customer in enumerate(circuit.customers) if customer.name in replaced}
    street, street_notes, warnings = build_street(loaded.devices, places, settings, timeline)
    sources = [
        source.model_copy(update={"v_pu": settings.v_root_pu}) if settings.v_root_pu and source.phases else source
        for source in circuit.sources
    ]
    circuit = circuit.model_copy(update={"customers": [*circuit.customers, *connector.added.values()]})
    banded, (v_min_pu, v_max_pu), band_notes = customer_bands(circuit, settings)
    if add_homes:
        street, homes_notes = add_homes(circuit.model_copy(update={"street": street}))
        street_notes += homes_notes
    circuit = validate(Circuit, dict(circuit) | {"customers": banded, "sources": sources, "street": street}, "feeder")
    voltages = {"v_min_pu": v_min_pu, "v_max_pu": v_max_pu, "v_root_pu": settings.v_root_pu or loaded.feeder.v_root_pu}
    feeder = validate(Feeder, dict(loaded.feeder) | voltages | {"circuit": circuit}, "feeder")
    if (step := _step_with_no_solution(circuit, timeline.steps)) is not None:
        raise InputError(
            f"{settings.file or 'feeder.lines'}: the feeder cannot carry its background at any voltage, as at "
            f"{timeline.time_of(step):%Y-%m-%d %H:%M}. Check the units of its impedances and loads, or lower "
            "feeder.background_scale."
        )

    if len(replaced) >= _MANY_CUSTOMERS and (count := _without_room_to_export(feeder, circuit)) >= _MANY_CUSTOMERS:
        logger.warning(  # before the run, since its own warnings may be hours away
            f"{count:,} customers are at the top of their band before any home exports. Hundreds of limits may then "
            "bind at once, and a round can take minutes. If that is not what you mean, set feeder.v_max_pu or "
            "feeder.v_max_volts to the network's band, or feeder.v_root_pu to the source's voltage."
        )

    notes = [*loaded.notes, *street_notes, *band_notes]
    if bulk := [name for name in customers.bulk if name not in replaced]:
        notes.append(f"Bulk loads at the substation stand for other feeders, and get no homes: {listed(bulk)}.")
    if connector.added and loaded.devices:
        added = listed(customer.name for customer in connector.added.values())
        notes.append(f"New connections, which replace none of the file's loads: {added}.")
    return FeederInUse(feeder, notes, [*loaded.warnings, *warnings])


def background_kva(circuit: Circuit) -> float:
    """An upper bound on what the street, the capacitors and the other shunts draw or inject, at 1 pu."""
    street, conductor_bus = circuit.street, circuit.conductor_bus
    peaks = [float(np.abs(shape).max()) for shape in street.shapes]
    kva = sum(
        abs(complex(one.kw, one.kvar)) * (1 if one.shape is None else peaks[one.shape]) for one in street.injections
    )
    for element in circuit.elements:
        buses = {conductor_bus[conductor] for conductor in element.conductors if conductor != EARTH}
        if len(buses) == 1 and not element.name.startswith("reactor."):  # which may earth a neutral
            kva += np.abs(as_complex(element.y).diagonal()).sum() * circuit.buses[buses.pop()].base_volts ** 2 / 1e3
    return float(kva)


def _without_room_to_export(feeder: Feeder, circuit: Circuit) -> int:
    """How many customers the street alone puts near or above their upper voltage limit, in the first step."""
    admittance, series, first = Admittance(circuit), StreetSeries(circuit), np.arange(1)
    volts = CircuitFlow(admittance).settle(series.kva(first), series.source_pu(first)).volts[:, 0]
    limit_pu = np.array([one.band_pu[1] if one.band_pu else feeder.v_max_pu for one in circuit.customers])
    room_pu = limit_pu[admittance.port_customer] - np.abs(admittance.ports @ volts) / admittance.port_base_volts
    return len(np.unique(admittance.port_customer[room_pu < _LITTLE_ROOM_PU]))


def _step_with_no_solution(circuit: Circuit, steps: int) -> int | None:
    """A step in which the street alone has no AC solution, or None. Only the most heavily loaded steps are tried."""
    street, series, every_step = circuit.street, StreetSeries(circuit), np.arange(steps)
    kva_of_shape = np.zeros(len(street.shapes))
    constant_kva = 1.0
    for injection in street.injections:
        if injection.shape is None:
            constant_kva += abs(complex(injection.kw, injection.kvar))
        else:
            kva_of_shape[injection.shape] += abs(complex(injection.kw, injection.kvar))
    stress = np.full(steps, constant_kva)
    for kva, shape in zip(kva_of_shape, street.shapes, strict=True):
        stress += kva * np.abs(shape[0]).take(every_step, mode="wrap")
    if (source_pu := series.source_pu(every_step)) is not None:
        stress /= source_pu.min(axis=0) ** 2

    admittance = Admittance(circuit)
    count = max(_LEAST_STEPS_CHECKED, _VOLTAGES_CHECKED // admittance.size)
    heaviest = np.sort(np.unique(-stress, return_index=True)[1][:count])
    is_solved = CircuitFlow(admittance).settle(series.kva(heaviest), series.source_pu(heaviest)).is_solved
    return None if is_solved.all() else int(heaviest[is_solved.argmin()])
