"""Small seeded windows, on a feeder that is weak enough for its limits to bind."""

from dataclasses import replace

import numpy as np

from feedermarket_core.formats.case import describe
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.envelopes import Classes
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.upstream import Upstream
from feedermarket_core.model.window import LocalPrices, Window
from feedermarket_core.network.feeder import Feeder, Line
from feedermarket_core.network.radial import RadialNetwork

LOST_LOAD = 300.0

# root - hub - mid - sunny, whose solar meets the voltage limit, and hub - rated, whose load meets the line's rating.
LINES = (
    ("root", "hub", 0.05, 0.08, None),
    ("hub", "mid", 0.25, 0.10, None),
    ("mid", "sunny", 0.45, 0.30, None),
    ("hub", "rated", 0.10, 0.04, 9.0),
)
HOSTS = ("sunny", "rated", "hub", "mid")


def feeder_of(lines=LINES, v_root_pu=1.0):
    return Feeder(
        root=lines[0][0],
        base_kv=0.4,
        v_root_pu=v_root_pu,
        v_min_pu=0.95,
        v_max_pu=1.05,
        lines=[Line(near=near, far=far, r_ohm=r, x_ohm=x, limit_kva=kva) for near, far, r, x, kva in lines],
    )


def window_of(fleet, nodes, lines=LINES, upstream=None, step_hours=0.5):
    network = RadialNetwork(feeder_of(lines), nodes)
    return Window(
        network, fleet, network.aggregator_point, upstream or Upstream.island(fleet.steps), step_hours, LOST_LOAD
    )


def random_window(seed, aggregators=6, steps=6, storages=(1, 2), upstream=None, step_hours=0.5, lines=LINES):
    """Each aggregator gets between `storages[0]` and `storages[1]` storages. Those at "sunny" have the solar."""
    rng = np.random.default_rng(seed)
    nodes = [HOSTS[i % len(HOSTS)] for i in range(aggregators)]
    sun = np.sin(np.pi * (np.arange(steps) + 0.5) / steps) ** 2
    peak_kw = np.array([{"sunny": 20.0, "rated": 0.0}.get(node, 5.0) for node in nodes])
    load_kw = rng.uniform(0.5, 3.0, (aggregators, steps))
    storage_count = rng.integers(storages[0], storages[1] + 1, aggregators)
    stores = int(storage_count.sum())
    capacity_kwh = rng.uniform(20, 40, stores)
    wants_more = np.where(np.repeat(nodes, storage_count) == "rated", 4.0, 1.0)
    fleet = Fleet(
        net_supply_kw=(peak_kw * rng.uniform(0.8, 1.2, aggregators))[:, None] * sun - load_kw,
        sheddable_kw=load_kw,
        p_min_kw=-rng.uniform(25, 35, aggregators),
        p_max_kw=rng.uniform(25, 35, aggregators),
        q_min_kvar=-rng.uniform(0.5, 2, aggregators),
        q_max_kvar=rng.uniform(0.5, 2, aggregators),
        storage_count=storage_count,
        x0_kwh=rng.uniform(0.3, 0.5, stores) * capacity_kwh,
        x_min_kwh=0.2 * capacity_kwh,
        x_max_kwh=0.9 * capacity_kwh,
        target_kwh=0.85 * capacity_kwh,
        efficiency=rng.uniform(0.8, 1, stores),
        u_min_kw=-rng.uniform(6, 12, (stores, steps)),
        u_max_kw=rng.uniform(6, 12, (stores, steps)),
        wear_weight=rng.uniform(0.1, 0.3, stores),
        state_weight=rng.uniform(0, 0.02, (stores, steps)),
        terminal_weight=rng.uniform(0.2, 0.4, stores) * wants_more,
    )
    return window_of(fleet, nodes, lines, upstream, step_hours)


def plain_fleet(net_supply_kw, q_kvar=0.0, connection_kw=30.0):
    """Aggregators without storage, who can shed all that they lack. For answers that are known in closed form."""
    net_supply_kw = np.array(net_supply_kw, dtype=float)
    each = np.ones(len(net_supply_kw))
    return replace(
        Fleet.empty(*net_supply_kw.shape),
        net_supply_kw=net_supply_kw,
        sheddable_kw=np.maximum(-net_supply_kw, 0),
        p_min_kw=-each * connection_kw,
        p_max_kw=each * connection_kw,
        q_min_kvar=-each * q_kvar,
        q_max_kvar=each * q_kvar,
    )


def tariff(import_c_per_kwh, export_c_per_kwh, import_max_kw=100.0, export_max_kw=100.0, q_max_kvar=20.0):
    prices = np.array([import_c_per_kwh, export_c_per_kwh], dtype=float)
    return Upstream(prices[0], prices[1], import_max_kw, export_max_kw, q_max_kvar)


def case_of(window, ids):
    """The content of its case file."""
    return describe(window, window.network.feeder, ids, [window.network.point_names[at] for at in window.point])


def with_fleet(window, **changes):
    return replace(window, fleet=replace(window.fleet, **changes))


def shares_of(window):
    """w, [N, M, T], as the product allocates it."""
    classes, member_of = Classes.of(window)
    envelopes = Allocator(window.network).allocate(classes, window.bound)
    return np.stack([envelopes.shares(window.network, t)[member_of] for t in range(window.steps)], axis=2)


def equal_shares(window):
    return np.repeat(window.bound[None] / len(window.fleet), len(window.fleet), axis=0)


def local_prices_of(window, cleared):
    energy, reactive = cleared.prices.at_points(window.network, window.step_hours)
    return LocalPrices(
        energy[window.point],
        reactive[window.point],
        cleared.tie_c_per_kwh,
        window.step_hours,
        window.lost_load_c_per_kwh,
    )


def priced_kinds(window, limit_c):
    """Which of "v_max", "v_min" and "thermal" move some node's price by more than 0.1 c/kWh."""
    effect = limit_c.max(axis=1) * window.network.largest_sensitivity / window.step_hours
    return {window.network.constraints[at].kind for at in np.flatnonzero(effect > 0.1)}


def rated_window():
    """A congested window in which storage has end values, and all but one aggregator an inverter rating."""
    window = random_window(1, upstream=tariff([8, 20, 30, 25, 40, 9], [2, 5, -2, 12, 30, 4]))
    fleet = replace(
        window.fleet,
        inverter_kva=np.array([14, 0, np.inf, 4, 19, 0]),
        end_value_c_per_kwh=np.linspace(0, 30, len(window.fleet.owner)),
    )
    return replace(window, fleet=fleet.with_solar_clipped())


def congested_windows():
    """Windows by name, each with the kinds of row that have a price in it. Their prices are unique."""
    dark = random_window(3, upstream=tariff([1, 2, 1, 3, 1, 2], [0] * 6, q_max_kvar=0))
    dark = with_fleet(dark, net_supply_kw=-dark.fleet.sheddable_kw, terminal_weight=3 * dark.fleet.terminal_weight)
    connected = tariff([8, 20, 30, 25, 40, 9], [2, 5, -2, 12, 30, 4])
    return {
        "island": (random_window(0), {"v_max", "thermal"}),
        "quarter hours": (random_window(2, step_hours=0.25), {"v_max", "thermal"}),
        "upstream": (random_window(1, upstream=connected), {"v_max", "thermal"}),
        "night charging": (dark, {"v_min", "thermal"}),
    }
