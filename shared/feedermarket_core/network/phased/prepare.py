"""Fits a circuit to a run: where it is linearised, and which of its ratings need constraints."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints, Phasors, sum_by
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.network.phased.linearisation import Linearisation
from feedermarket_core.network.phased.meters import Meters, all_meters
from feedermarket_core.network.phased.street import StreetSeries

_LOWEST_OPERATING_PU = 0.85
_MARGIN = 1.3  # on a linear flow, for the higher current at a low voltage
_STEPS_AT_ONCE = 96
_SAME_RATING = 2e-3  # a meter that is this close to another's rating, and carries the same flow, needs no constraints


def prepared(
    feeder: Feeder,
    connections: Sequence[str],
    load_kw: Floats,
    reach_kva: Floats,
    derated: Collection[str],
    steps: int,
) -> Feeder:
    """The feeder with its circuit's `operating_point` and `watched` set.

    For each of N aggregators, `connections` names its customer, `load_kw` is its mean load, and `reach_kva` is its
    largest apparent power. `derated` are the far nodes of the branches that an event derates. `steps` is the number of
    steps that the run's windows cover.
    """
    if (circuit := feeder.circuit) is None:
        return feeder
    place = {customer.name: at for at, customer in enumerate(circuit.customers)}
    customer = np.array([place[name] for name in connections], np.int64)
    street = StreetSeries(circuit)
    batches = np.array_split(np.arange(steps), -(-steps // _STEPS_AT_ONCE))
    mean_kva = np.sum([street.kva(batch).sum(axis=1) for batch in batches], axis=0) / steps
    mean_kva -= sum_by(customer, load_kw, len(place))
    source_pu = None if circuit.street.source_pu is None else circuit.street.source_pu.mean(axis=1)
    kva = _operating_kva(circuit, mean_kva, source_pu)
    operating = {
        "operating_point": np.column_stack([kva.real, kva.imag]),
        "operating_source_pu": None if source_pu is None else tuple(source_pu.tolist()),
    }
    circuit = circuit.model_copy(update=operating)
    watched = _watched_ratings(circuit, feeder, sum_by(customer, reach_kva, len(place)), derated, batches)
    return feeder.model_copy(update={"circuit": circuit.model_copy(update={"watched": watched})})


def _operating_kva(circuit: Circuit, kva: Phasors, source_pu: Floats | None) -> Phasors:
    """The injections [customers], scaled down if necessary until no voltage is very low."""
    admittance = Admittance(circuit)
    shares = np.array([1.0, 0.7, 0.5, 0.25, 0.0])
    if source_pu is not None:
        source_pu = source_pu[:, None].repeat(len(shares), axis=1)
    volts = CircuitFlow(admittance).settle(kva[:, None] * shares, source_pu).volts
    lowest_pu = (np.abs(admittance.ports @ volts) / admittance.port_base_volts[:, None]).min(axis=0)
    is_fine = (lowest_pu >= _LOWEST_OPERATING_PU * min(lowest_pu[-1], 1.0)) | (shares == 0)
    return shares[is_fine.argmax()] * kva


def _watched_ratings(
    circuit: Circuit, feeder: Feeder, reach_kva: Floats, derated: Collection[str], batches: Sequence[Ints]
) -> list[str]:
    """The names of the meters that need constraints.

    Those are the ones that an event derates, and the ones that the street and the market together could overload,
    unless a weaker one is in series.
    """
    lines = feeder.outward_lines()
    meters = Meters(circuit, list(all_meters(circuit, lines)))
    if not meters.each:
        return []
    point, street = Linearisation(Admittance(circuit)), StreetSeries(circuit)
    weights = meters.linearised(point.volts, point.settings)

    # Two meters are in series if they carry the same flow under random injections.
    random = np.random.default_rng(0).normal(size=(2, len(reach_kva), 3))
    responses = np.abs(weights @ point.change(random[0] + 1j * random[1]))
    is_needed = _is_not_implied(responses, (weights @ point.volts).conj(), meters.rating_kva)

    weights, most_kva = weights[np.flatnonzero(is_needed)], np.zeros(is_needed.sum())
    for batch in batches:
        flows_kva = np.abs(weights @ point.volts_at(street.kva(batch), street.source_pu(batch)))
        most_kva = np.maximum(most_kva, flows_kva.max(axis=1))
    reach_kva = reach_kva + sum_by(street.inverters.connection, street.inverters.kva[:, 0], len(reach_kva))
    varying = np.flatnonzero(reach_kva)  # in the market, or by an inverter's curves
    for block, per_kva in point.per_kva(weights, varying):
        most_kva += np.abs(per_kva) @ reach_kva[varying[block]]
    is_needed[is_needed] = _MARGIN * most_kva >= meters.rating_kva[is_needed]
    return [
        meter.name
        for meter, needed in zip(meters.each, is_needed, strict=True)
        if needed or any(lines[branch].far in derated for branch, _ in meter.branch_shares)
    ]


def _is_not_implied(responses: Floats, flow_kva: Phasors, rating_kva: Floats) -> Flags:
    """[R]: false for each meter that is in series with a weaker one.

    `responses` are the meters' flows under random injections, and `flow_kva` their flows at the operating point.
    """
    alike = defaultdict(list)
    keys = np.round(np.log(responses + 1e-3) * 2e3)
    for at in np.argsort(rating_kva, kind="stable"):
        alike[keys[at].tobytes()].append(at)
    is_needed = np.zeros(len(rating_kva), bool)
    for in_series in alike.values():
        weakest = in_series[0]
        is_needed[weakest] = True
        for at in in_series[1:]:
            apart_kva = abs(abs(flow_kva[at]) - abs(flow_kva[weakest]))
            if rating_kva[weakest] + apart_kva > (1 + _SAME_RATING) * rating_kva[at]:
                is_needed[at], weakest = True, at
    return is_needed
