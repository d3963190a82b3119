"""The unit in which voltages are shown: volts on a low-voltage feeder with phases, and otherwise per unit."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from math import isclose

from feedermarket_core.protocol.messages.setup import Setup

LIMITS_NAME = "Voltage limits"  # in a legend

_LOW_VOLTAGE_VOLTS = 1_000
_SAME_BASE_SHARE = 1e-6


@dataclass(frozen=True)
class VoltageUnit:
    name: str = "pu"
    per_pu: float = 1.0
    digits: int = 4

    def levels(self, levels_pu: Iterable[float]) -> list[float]:
        return [self.per_pu * level for level in levels_pu]


def voltage_unit(setup: Setup, nodes: Collection[str] = ()) -> VoltageUnit:
    """The unit of a chart of customers' voltages, and of the voltages at `nodes`.

    It is volts if all customers are connected from phase to neutral at one low voltage. A node at another voltage
    level is referred to the customers' base, and the unit's name then says so.
    """
    if not (circuit := setup.feeder.circuit):
        return VoltageUnit()
    base_volts, node_volts = circuit.customers[0].base_volts, {bus.name: bus.base_volts for bus in circuit.buses}

    def are_at_base(bases: Iterable[float]) -> bool:
        return all(isclose(volts, base_volts, rel_tol=_SAME_BASE_SHARE) for volts in bases)

    of_customers = (volts for each in circuit.customers for volts in (each.base_volts, node_volts[each.bus]))
    if base_volts > _LOW_VOLTAGE_VOLTS or not are_at_base(of_customers):
        return VoltageUnit()
    name = "V" if are_at_base(node_volts[node] for node in nodes) else f"V, {base_volts:.0f} V base"
    return VoltageUnit(name, base_volts, 1)
