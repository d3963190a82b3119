"""Seeded scenarios of a few homes and steps, for property tests. Each runs in memory in a fraction of a second."""

import numpy as np

DESIGNS = {
    "central": {},
    "ac_safe": {"envelopes.ac_safe": True},
    "untraded": {"market.limit_trading": False},
    "admm": {"market.clearing": "admm"},
    "peer": {"market.clearing": "peer", "time.steps": 1},
    "envelopes": {"market.clearing": "envelopes"},
    "none": {"market.clearing": "none"},
}
# "charges" has a full rate only, and "local_charges" a local one too. Without "island" the feeder is connected.
FEATURES = ("charges", "local_charges", "outage", "upstream_limit", "island", "physical", "curves")


def random_scenario(seed, design="central", features=()):
    """Settings for `feedermarket.run`. A seed gives the same feeder, homes and tariff under every design and feature.

    The feeder is weak enough that a voltage limit is often priced. A feature that the design refuses is left out.
    """
    rng = np.random.default_rng(seed)

    def between(low, high):
        return round(float(rng.uniform(low, high)), 3)

    def by_time(low, high):
        return {"00:00": between(low, high), f"{hour + 1:02}:00": between(low, high)}

    nodes, hour, steps = int(rng.integers(2, 5)), int(rng.integers(8, 19)), int(rng.integers(2, 4))
    lines = [
        {"from": str(rng.integers(node)), "to": str(node), "r_ohm": between(0.1, 0.5), "x_ohm": between(0.05, 0.3)}
        for node in range(1, nodes + 1)
    ]
    settings = {
        "seed": seed,
        "bus.transport": "memory",
        "feeder.lines": lines,
        "feeder.base_kv": 0.4,
        "feeder.v_min_pu": between(0.94, 0.97),
        "feeder.v_max_pu": between(1.005, 1.03),
        "fleet.nodes": [line["to"] for line in lines],
        "fleet.aggregators": nodes,
        "fleet.homes_per_aggregator": int(rng.integers(1, 3)),
        "fleet.solar_share": between(0.5, 1),
        "fleet.battery_kwh": [0, between(2, 10)],
        "fleet.ev_kwh": [20, 50],
        "fleet.ev_share": between(0, 0.5),
        "fleet.charger_kw": between(2, 5),
        "fleet.initial_charge": [0.2, 0.6],
        "time.start": f"2012-12-06T{hour:02}:00:00",
        "time.step_minutes": int(rng.choice([30, 60])),
        "time.steps": steps,
        "time.horizon": steps,
        "time.shrinking": True,
        "upstream.connected": "island" not in features,
        "upstream.import_c_per_kwh": by_time(10, 45),
        "upstream.export_c_per_kwh": by_time(-2, 8),
    }
    full = {"network_charges.import_c_per_kwh": by_time(5, 12), "network_charges.export_c_per_kwh": by_time(1, 3)}
    local = {
        "network_charges.local_import_c_per_kwh": by_time(1, 4),
        "network_charges.local_export_c_per_kwh": by_time(-0.5, 1),
    }
    outage = {"kind": "outage", "at": f"{hour:02}:00", "hours": 1, "announced": bool(rng.integers(2))}
    limits = {"upstream.import_max_kw": between(1, 5), "upstream.export_max_kw": between(0.5, 3)}
    is_connected, has_prices = settings["upstream.connected"], design not in ("envelopes", "none")
    curves = {"inverters.curves": "australia_a", "market.reactive_trading": False, "inverters.kva_per_kwp": 0.7}
    of_feature = {
        "charges": full,
        "local_charges": full | local,
        "outage": {"events": [outage]} if is_connected else {},
        "upstream_limit": limits if is_connected and has_prices else {},
        "island": {},
        "physical": {"storage.model": "physical", "fleet.objective": "bill"},
        "curves": {} if design in ("admm", "peer") else curves | {"feeder.v_root_pu": 1.06, "feeder.v_max_pu": 1.09},
    }
    for feature in features:
        settings |= of_feature[feature]
    return settings | DESIGNS[design]


def random_features(seed):
    """Some of the `FEATURES`, each with a chance of one in three."""
    rng = np.random.default_rng([seed, 1])
    return tuple(feature for feature in FEATURES if rng.random() < 1 / 3)
