"""A feeder's AC voltages at the load that its file states, with no load shapes and no market."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.network.circuit import Circuit
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.network.phased.nodes import DEAD_PU, NodeVoltages
from feedermarket_core.readers.feeders.result import FeederFile


@dataclass(frozen=True)
class OwnLoad:
    """The AC solution at a file's own load, over the P ports of all customers in turn.

    In a balanced model, each load counts as one port from phase to neutral.
    """

    node_pu: Floats  # each node's, in the feeder's order. With a circuit, that of each of a node's live phases
    port_volts: Floats  # [P]
    port_pu: Floats  # [P]
    settings: Floats  # [C], of the controls once they have settled

    @classmethod
    def of(cls, file: FeederFile) -> "OwnLoad | None":
        """Solve a file's power flow. None if it has no solution, or the file has no nominal voltage."""
        if not file.base_kv_known:
            return None
        circuit = file.feeder.circuit
        return _balanced(file) if circuit is None else _by_phase(file, circuit)


def _balanced(file: FeederFile) -> OwnLoad | None:
    from feedermarket_core.network.ac import base_case_flow  # slow to import

    if (flow := base_case_flow(file.with_loads(file.loads))) is None:
        return None
    place = {node: at for at, node in enumerate(file.feeder.nodes())}
    port_pu = flow.v_pu[[place[load.node] for load in file.loads]]
    base_volts = 1e3 * np.array([file.node_kv[load.node] for load in file.loads]) / 3**0.5
    return OwnLoad(flow.v_pu, port_pu * base_volts, port_pu, np.zeros(0))


def _by_phase(file: FeederFile, circuit: Circuit) -> OwnLoad | None:
    admittance = Admittance(circuit)
    kva = np.zeros((len(circuit.customers), 1), complex)
    for device in file.devices:
        kva[device.customer] += complex(device.kw, device.kvar)
    state = CircuitFlow(admittance).settle(kva)
    if not state.is_solved[0]:
        return None
    nodes = NodeVoltages(admittance, file.feeder.nodes())
    node_pu = nodes.by_phase_pu(np.abs(nodes.across @ state.volts)).ravel()
    port_volts = np.abs(admittance.ports @ state.volts)[:, 0]
    port_pu = port_volts / admittance.port_base_volts
    return OwnLoad(node_pu[node_pu > DEAD_PU], port_volts, port_pu, state.settings[:, 0])
