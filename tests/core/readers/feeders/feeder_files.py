"""Helpers for the tests of every feeder format."""

import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.ac import base_case_flow
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.read import read_feeder

EXAMPLES = Path(__file__).parents[4] / "examples" / "data"
SMALL_CASE = """function mpc = small
mpc.baseMVA = 10;
mpc.bus = [ % in kVA
  1 3   0 0 0 0   1 1 0 12.5 1 1 1;
  2 1 100 0 0 0.3 1 1 0 12.5 1 1 1;
  3 1 200 0 0 0   1 1 0 12.5 1 1 1;
];
mpc.gen = [1 0 0 9 -9 1.03 10 1 9 0];
mpc.branch = [
  1 2 0.5 0.25 0 4 0 0 0 0 1
  3 2 1.5 0.75 0 0 0 0 0 0 1
];
mpc.bus_name = {'a; 100%'; 'it''s}'; 'c'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""

quick = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def voltages(file):
    feeder = file.with_loads(file.loads)
    return dict(zip(feeder.nodes(), base_case_flow(feeder).v_pu, strict=True))


def port_pu(file):
    """By customer, at the file's own load."""
    values = iter(OwnLoad.of(file).port_pu.tolist())
    return {customer.name: [next(values) for _ in customer.ports] for customer in file.feeder.circuit.customers}


def pandapower_json(tables, **settings):
    def frame(rows):
        columns = list(dict.fromkeys(column for row in rows for column in row))
        split = {
            "columns": columns,
            "index": list(range(len(rows))),
            "data": [[r.get(c) for c in columns] for r in rows],
        }
        return {"_class": "DataFrame", "_object": json.dumps(split), "orient": "split"}

    return json.dumps(
        {"_class": "pandapowerNet", "_object": {name: frame(rows) for name, rows in tables.items()} | settings}
    )


def lines_of(file):
    return {line.far: line for line in file.feeder.lines}


def sites_of(file):
    return {site.node: site for site in file.feeder.sites}


def notes_of(file):
    return "\n".join(file.notes)


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        read_feeder(path, **options)
    return str(caught.value)


def assert_read_or_refused_by_name(path, **options):
    try:
        file = read_feeder(path, **options)
    except InputError as error:
        assert path.name in str(error)
    else:
        assert {load.node for load in file.loads} <= set(file.feeder.nodes())
