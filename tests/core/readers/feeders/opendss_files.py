"""Helpers for the tests of OpenDSS feeders that are read phase by phase."""

import json
from functools import cache
from unittest import mock

import numpy as np
import opendssdirect

from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.readers.feeders.opendss import read
from feedermarket_core.readers.feeders.opendss.engine.solutions import describe
from feedermarket_core.readers.feeders.read import read_feeder

WIDE = "vminpu=0.5 vmaxpu=2"  # keeps a device at constant power
STREET = [
    "New Circuit.c bus1=grid basekv=11",
    "New Transformer.t buses=[grid lv] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4",
    "New Line.main bus1=lv bus2=end r1=0.05 x1=0.02 r0=0.15 x0=0.07 c1=0 c0=0 normamps=150",
]


def read_lines(folder, lines, phases="each", **options):
    """Read a script. OpenDSS runs in this process, which saves starting another."""
    path = folder / "master.dss"
    path.write_text("\n".join(lines))
    with mock.patch.object(read, "_solve", lambda job, *_: json.loads(json.dumps(describe(**job)))):
        return read_feeder(path, phases=phases, **options)


_instance = cache(opendssdirect.NewContext)


def opendss(lines):
    """The tests' one instance of OpenDSS, after these lines."""
    dss = _instance()
    for line in ["clear", *lines, "set tolerance=1e-10 maxiterations=300 maxcontroliter=300"]:
        dss.Text.Command(line)
    return dss


def settled(file, scale=1.0):
    """The state with all devices at `scale` times their power, and the voltage across each port in pu."""
    admittance = Admittance(file.feeder.circuit)
    kva = np.zeros((len(file.feeder.circuit.customers), 1), complex)
    for device in file.devices:
        kva[device.customer] += complex(device.kw, device.kvar)
    state = CircuitFlow(admittance).settle(kva * scale)
    return state, np.abs(admittance.ports @ state.volts) / admittance.port_base_volts[:, None]


def ports_pu(file, dss):
    """The voltage across each port in OpenDSS's present solution."""
    circuit = file.feeder.circuit
    solved = dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))
    volts = [*(solved[f"{bus.name}.{label}"] for bus in circuit.buses for label in bus.conductors), 0]
    return np.array([abs(volts[a] - volts[b]) / one.base_volts for one in circuit.customers for a, b in one.ports])


def assert_agrees(file, lines):
    """With OpenDSS's solution of the same lines, and with the reference that the reader gives."""
    dss = opendss([*lines, "solve"])
    dss.Solution.Solve()
    own_pu = settled(file)[1][:, 0]
    np.testing.assert_allclose(own_pu, ports_pu(file, dss), rtol=0, atol=1e-6)
    customers = file.feeder.circuit.customers
    reference = [volts / one.base_volts for one in customers for volts in file.reference_port_volts[one.name]]
    np.testing.assert_allclose(own_pu, reference, rtol=0, atol=1e-6)


def customers_of(file):
    return {customer.name: customer for customer in file.feeder.circuit.customers}


def said(file):
    """The notes, and the warnings."""
    return "\n".join(file.notes), "\n".join(file.warnings)
