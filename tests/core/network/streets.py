"""Small low-voltage circuits for tests: a chain of lines with single-phase homes."""

from itertools import pairwise

import numpy as np

from feedermarket_core.network.circuit import Injection, Street
from feedermarket_core.network.phased.network import PhasedNetwork
from feedermarket_core.network.phased.outline import outlined
from feedermarket_core.network.phased.sequence import CircuitBuilder, two_port

KV = 0.4


def street(phases="abcaab", ohm=0.04 + 0.02j, v_pu=1.0, limit_kva=None, injections=(), shapes=(), more_buses=0):
    """Home `h<n>` is at bus `b<n>`, on the nth of `phases`. The buses `b0` to `b<more_buses>` have no home."""
    buses = [f"b{at}" for at in range(more_buses + len(phases) + 1)]
    builder, z_pu = CircuitBuilder(dict.fromkeys(buses, KV)), ohm / KV**2
    builder.add_source("source", "b0", v_pu, (z_pu / 10,) * 3)
    for near, far in pairwise(buses):
        builder.add_element(f"line.{far}", [near, far], two_port(3 * z_pu), two_port(z_pu), limit_kva)
    for at, phase in enumerate(phases, 1):
        builder.add_customer(f"h{at}", buses[more_buses + at], [phase])
    rest = Street(injections=[Injection(**each) for each in injections], shapes=[[shape] for shape in shapes])
    return outlined(builder.circuit().model_copy(update={"street": rest}), "b0")


def model_of(feeder, homes=None):
    return PhasedNetwork(feeder, homes or [customer.name for customer in feeder.circuit.customers])


def ac_usage(network, point_kw, point_kvar, step=0):
    """[M]: each voltage constraint's usage in an AC power flow, street included."""
    flow = network.run_flow().executed(step, None, np.asarray(point_kw, float), np.asarray(point_kvar, float))
    squares_kv2 = (flow.phases.port_v_pu * KV) ** 2 / 3
    return np.append(squares_kv2, -squares_kv2)
