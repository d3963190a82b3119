"""Translates between a worker's messages (offer, capability, trade, state) and the fleet's arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.model.fleet import CONNECTION, LABELS, OPTIONAL, PER_STEP, PHYSICAL, STEP_LIMITS, Fleet
from feedermarket_core.model.window import Dispatch
from feedermarket_core.protocol.messages.aggregator import (
    OPTIONAL_IN_OFFERS,
    Capability,
    DefaultOffer,
    FleetMessage,
    Offer,
    State,
    Trade,
)
from feedermarket_core.protocol.messages.base import Message

_REQUIRED_FIELDS = [name for name in Fleet.__dataclass_fields__ if name not in (*PHYSICAL, *OPTIONAL)]
_optional_fields_of = attrgetter("retention", *OPTIONAL_IN_OFFERS)


def offer_of(fleet: Fleet, sender: str, step: int) -> Offer:
    return Offer(sender=sender, step=step, **_as_fields(fleet))


def default_offer_of(fleet: Fleet, sender: str, step: int, attempt: int, reason: str) -> DefaultOffer:
    return DefaultOffer(sender=sender, step=step, attempt=attempt, reason=reason, **_as_fields(fleet))


def _as_fields(fleet: Fleet) -> dict[str, Any]:
    fields = {
        name: values if name in PER_STEP else values.tolist()
        for name, values in fleet.arrays().items()
        if name not in STEP_LIMITS
    }
    if fleet.inverter_kva is not None:
        fields["inverter_kva"] = [None if kva == np.inf else kva for kva in fields["inverter_kva"]]
    for name in LABELS.keys() & fields.keys():
        fields[name] = [None if math.isnan(flag) else bool(flag) for flag in fields[name]]
    if not np.count_nonzero(fleet.state_weight != fleet.state_weight[:, :1]):
        fields["state_weight"] = fleet.state_weight[:, :1]
    return fields


def capability_of(fleet: Fleet, sender: str, step: int, with_load: bool) -> Capability:
    limits = {name: getattr(fleet, name).tolist() for name in CONNECTION}
    if with_load:
        limits["load_kw"] = fleet.uncontrolled_import_kw()
    return Capability(sender=sender, step=step, capability_kw=fleet.export_capability_kw()[:, 0].tolist(), **limits)


def trade_of(dispatch: Dispatch, sender: str, step: int, attempt: int) -> Trade:
    p_kw, q_kvar = dispatch.p_kw[:, 0].tolist(), dispatch.q_kvar[:, 0].tolist()
    return Trade(sender=sender, step=step, attempt=attempt, p_kw=p_kw, q_kvar=q_kvar)


def state_of(fleet: Fleet, dispatch: Dispatch, step_hours: float, sender: str, step: int, attempt: int) -> State:
    return State(
        sender=sender,
        step=step,
        attempt=attempt,
        shed_kw=dispatch.shed_kw[:, 0].tolist(),
        spill_kw=dispatch.spill_kw[:, 0].tolist(),
        storage_kw=dispatch.u_kw[:, 0].tolist(),
        stored_kwh=fleet.stored_kwh(dispatch.u_kw[:, :1], step_hours, dispatch.missed_kwh[:, :1])[:, 0].tolist(),
        missed_kwh=dispatch.missed_kwh[:, 0].tolist() if fleet.is_physical else None,
    )


def joined(messages: Sequence[Message], name: str) -> Floats:
    """One list field of all `messages`, end to end."""
    return np.array(list(chain.from_iterable(map(attrgetter(name), messages))), np.float64)


def fleet_fields(offer: FleetMessage) -> list[str]:
    """The fields of a `Fleet` that the offer has to have, and the optional ones that it has."""
    physical = any(getattr(offer, name) is not None for name in PHYSICAL)
    needed = [*_REQUIRED_FIELDS, *PHYSICAL] if physical else _REQUIRED_FIELDS
    return needed + [name for name in OPTIONAL_IN_OFFERS if getattr(offer, name) is not None]


def fleet_of(offers: Sequence[FleetMessage], steps: int) -> Fleet:
    """The offers as one fleet over a window of `steps`."""
    by_field = zip(*map(_optional_fields_of, offers), strict=True)
    if any(len({value is None for value in values}) > 1 for values in by_field):  # only some offers have a field
        return Fleet.join([fleet_of([offer], steps) for offer in offers])

    def series(name: str) -> Floats:
        parts = [getattr(offer, name) for offer in offers]
        if all(part.shape[1] == 1 for part in parts):
            return np.repeat(np.concatenate(parts), steps, axis=1)
        return np.concatenate([part if part.shape[1] == steps else np.repeat(part, steps, axis=1) for part in parts])

    arrays: dict[str, Any] = {
        name: series(name) if name in PER_STEP else joined(offers, name) for name in fleet_fields(offers[0])
    }
    if "inverter_kva" in arrays:
        arrays["inverter_kva"] = np.nan_to_num(arrays["inverter_kva"], nan=np.inf)  # null was read as NaN
    return Fleet(**arrays | {"storage_count": arrays["storage_count"].astype(np.int64)})


@dataclass(frozen=True, kw_only=True)
class _ToldFleet(Fleet):
    """A fleet whose uncontrolled import is declared by its workers, and does not follow from its net supply."""

    load_kw: Floats  # [N, T]

    def uncontrolled_import_kw(self) -> Floats:
        return self.load_kw


def connections_of(capabilities: Sequence[Capability], steps: int) -> Fleet:
    """The fleet as the coordinator knows it in private clearing: its limits, export capability and declared load."""
    limits: dict[str, Any] = {name: joined(capabilities, name) for name in CONNECTION}
    capability_kw = np.repeat(joined(capabilities, "capability_kw")[:, None], steps, axis=1)
    fleet = replace(Fleet.empty(len(capability_kw), steps), **limits, net_supply_kw=capability_kw)
    if not capabilities or capabilities[0].load_kw is None:
        return fleet
    load_kw = np.vstack([np.asarray(capability.load_kw) for capability in capabilities])
    return _ToldFleet(**fleet.arrays(), load_kw=load_kw)
