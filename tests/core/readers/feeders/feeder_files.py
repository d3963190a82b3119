"""Helpers for the tests of every feeder format."""

import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from feedermarket_core.base.errors import InputError
from feedermarket_core.network.ac import base_case_flow
from feedermarket_core.readers.feeders.own_load import OwnLoad
from feedermarket_core.readers.feeders.read import read_feeder

EXAMPLES = Path(__file__).parents[4] / "examples" / "data"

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


@st.composite
def damaged(draw, text, pieces):
    """`text` with a few stretches replaced by some of `pieces`."""
    for _ in range(draw(st.integers(1, 3))):
        at, length = draw(st.integers(0, len(text))), draw(st.integers(0, 6))
        text = text[:at] + draw(st.sampled_from(pieces)) + text[at + length :]
    return text


def assert_read_or_refused_by_name(path, **options):
    try:
        file = read_feeder(path, **options)
    except InputError as error:
        assert path.name in str(error)
    else:
        assert {load.node for load in file.loads} <= set(file.feeder.nodes())
