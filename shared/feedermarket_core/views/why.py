"""Why a price is what it is: the price at the root, plus a part for each congested network limit."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.model.charges import NetworkCharges
from feedermarket_core.record.open_prices import is_not_unique
from feedermarket_core.views.blocks import Table, adding_up, figure
from feedermarket_core.views.history import MOST_HINTS, History
from feedermarket_core.views.words import customer_in_words, limit_in_words

_NEAR_C_PER_KWH = 2e-3
_MOST_PARTS = 8  # with phases, where hundreds of limits can have a price
_DECIMALS = 3


@dataclass(frozen=True)
class PriceSplit:
    """The prices of one place in one step, split into their causes."""

    step: int
    place: str  # in words, such as "node 7"
    limits: list[str]  # those that have a price, in words
    root: Floats  # [2]: the prices of energy in c/kWh and of reactive power in c/kvarh
    parts: Floats  # [2, limits]: what each limit adds to them


def place_names(history: History) -> list[str]:
    """The places that have a price: with phases all customers, and else the nodes with aggregators."""
    return list(history.customers.names if history.setup.has_phases else history.network.point_names)


def find_place(history: History, step: int, name: str | None) -> int:
    """A place's index in `place_names`. With phases, `name` may also be a node that has just one customer.

    With no name, it is the place whose price is furthest from the root's in this step.
    """
    names = place_names(history)
    if name is None:
        root = history.column("prices", "energy_c_per_kwh")[step]
        return int(np.abs(history.local_prices()[step] - root).argmax())
    if name in names:
        return names.index(name)
    if not history.setup.has_phases:
        raise InputError(f"{name!r} is not a node with aggregators.{did_you_mean(name, names[:MOST_HINTS])}")
    here = [at for at, node in enumerate(history.customers.nodes) if node == name]
    if len(here) > 1:
        raise InputError(f"Node {name!r} has several customers, such as {names[here[0]]!r}. Name one of them.")
    return here[0] if here else history.customer_named(name)


def split_price(history: History, step: int, at: int) -> PriceSplit:
    """Splits the prices of place number `at`. A limit's part is its price times what a kWh sold there uses of it."""
    priced, price_c = history.priced(step)
    if history.setup.has_phases:
        network = history.context.phased_network
        place = customer_in_words(network.circuit.customers[at])
        per_kw, per_kvar = network.customer_sensitivities(priced, at)
    else:
        place = f"node {history.network.point_names[at]}"
        per_kw, per_kvar = (of_points[:, at] for of_points in history.network.sensitivities(priced))
    moves = _moves(history, step)
    constraints = [history.network.constraints[index] for index in priced]
    limits = [limit_in_words(each) + moves.get((each.kind, each.element, each.phase), "") for each in constraints]
    root = np.array([history.column("prices", name)[step] for name in ("energy_c_per_kwh", "reactive_c_per_kvarh")])
    return PriceSplit(step, place, limits, root, -price_c * np.array([per_kw, per_kvar]) / history.setup.step_hours)


def why(history: History, split: PriceSplit) -> Table:
    """The split as a table whose printed figures add up, under a few sentences that explain it."""
    labels, parts = [limit[0].upper() + limit[1:] for limit in split.limits], split.parts
    if history.setup.has_phases and len(labels) > _MOST_PARTS:
        largest, rest = np.split(np.argsort(-np.abs(parts[0]), kind="stable"), [_MOST_PARTS - 1])
        labels = [*(labels[at] for at in largest), f"{len(rest):,} other limits"]
        parts = np.column_stack([parts[:, largest], parts[:, rest].sum(axis=1)])
    energy, reactive = (adding_up(prices, _DECIMALS) for prices in np.column_stack([split.root, parts]))
    rows = list(zip(["At the root", *labels, f"At {split.place}"], energy, reactive, strict=True))

    sentences = [f"Energy is worth {energy[0]} c/kWh at the root: {_cause(history, split.step)}."]
    if np.abs(split.parts[0]).max(initial=0) < 5e-4:
        sentences.append(f"No priced limit depends on what {split.place} sells, so its price is the same.")
    else:
        most = int(np.abs(split.parts[0]).argmax())
        row = 1 + (most if parts is split.parts else 0)  # a shortened table starts with the largest part
        limit, size = split.limits[most], energy[row].lstrip("-")
        if split.parts[0, most] < 0:
            sentences.append(f"A kWh sold at {split.place} uses up more of {limit}, which costs {size} c.")
        else:
            sentences.append(f"A kWh sold at {split.place} relieves {limit}, which earns {size} c.")
        sentences.append(f"With every limit counted, it earns {energy[-1]} c.")
    if (rates := history.setup.network_charges) and any(local := _local_rates(rates, split.step)):
        sentences.append(
            "That is before network charges of {:z.2f} c/kWh on buying and {:z.2f} on selling.".format(*local)
        )
    if not history.setup.is_first_release and is_not_unique(history.column)[split.step]:
        sentences.append("Other prices would clear this step too, so these are one choice among them.")
    columns = "Part", "Energy (c/kWh)", "Reactive (c/kvarh)"
    return Table("why", "Why this price?", columns, rows, 1, " ".join(sentences))


def _local_rates(rates: NetworkCharges, step: int) -> tuple[float, float]:
    return rates.local_import_c_per_kwh[step], rates.local_export_c_per_kwh[step]


def _moves(history: History, step: int) -> dict[tuple[str, str, str | None], str]:
    """What to add to the name of each limit that moved in a step, by its kind, element and phase."""
    if not history.setup.has_phases:
        return {}
    now = history.column("moved_limits", "step") == step
    moves = (history.column("moved_limits", name)[now] for name in ("kind", "element", "phase", "moved_to", "unit"))
    return {
        (kind, element, phase): f", moved to {moved_to:,.5g} {unit}"
        for kind, element, phase, moved_to, unit in zip(*moves, strict=True)
    }


def _cause(history: History, step: int) -> str:
    """Why energy has its price at the root, in words: what supplies or takes the marginal kWh."""
    setup, price = history.setup, history.column("prices", "energy_c_per_kwh")[step]
    if setup.upstream:
        bought_kw = history.column("prices", "upstream_kw")[step]
        charges = history.context.root_charges(step)
        upstream = history.context.upstream(step).after(charges)
        tariff = "that tariff, with the root's network charge" if charges else "that tariff"
        if bought_kw > 0 and abs(price - upstream.import_c_per_kwh[0]) < _NEAR_C_PER_KWH:
            return f"the feeder imports {figure(bought_kw, 1)} kW at {tariff}"
        if bought_kw < 0 and abs(price - upstream.export_c_per_kwh[0]) < _NEAR_C_PER_KWH:
            return f"the feeder exports {figure(-bought_kw, 1)} kW at {tariff}"
    if abs(price - setup.lost_load_c_per_kwh) < _NEAR_C_PER_KWH:
        return "there is not enough for all load, and that is the cost of shedding it"
    if abs(price) < _NEAR_C_PER_KWH:
        return "there is more than can be used or stored"
    return "at that price, the homes' supply and demand, storage included, just balance"
