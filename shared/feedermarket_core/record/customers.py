"""The customers of a run, which are the rows of `connections` in each step."""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.columns import ColumnReader


class RunCustomers:
    """A run's customers: with phases all those of the circuit, and in a balanced run the aggregators.

    Voltages and bands are held by place. With phases each customer is a place of its own. In a balanced run the places
    are the connection points, which several aggregators may share.
    """

    def __init__(self, context: RunContext) -> None:
        self._context, setup = context, context.setup
        self.noun = customer_noun(setup)
        self.base_volts: Floats | None = None  # [customers]. A balanced model has only pu
        if setup.has_phases:
            network = context.phased_network
            customers = network.circuit.customers
            self.names, self.nodes = [each.name for each in customers], [each.bus for each in customers]
            self.base_volts = np.array([each.base_volts for each in customers])
            self.place: Ints = np.arange(len(customers))  # [customers]
            self.in_market: Ints = network.point_customer  # their indices
            self.band_pu = np.empty((2, len(customers)))  # [2, places]: the lowest and highest that is stated
            self.band_pu[:, network.admittance.port_customer] = network.limits.band_pu
        else:
            self.names, self.nodes, self.place = setup.aggregators, setup.nodes, context.point
            self.in_market = np.arange(len(self.names))
            band_pu = [[setup.feeder.v_min_pu], [setup.feeder.v_max_pu]]
            self.band_pu = np.repeat(band_pu, len(context.network.point_names), axis=1)

    def voltages_pu(self, steps: int, column: ColumnReader) -> tuple[Floats, Floats]:
        """[steps, places] each: the lowest and the highest AC voltage. NaN in a step with no AC solution."""
        if self._context.setup.has_phases:
            lowest, highest = (column("connections", name).reshape(steps, -1) for name in ("v_min_pu", "v_max_pu"))
            return lowest, highest
        v_pu = column("voltages", "v_ac_pu").reshape(steps, -1)[:, self._context.network.node_of_points]
        return v_pu, v_pu

    def outside_pu(self, lowest_pu: Floats, highest_pu: Floats) -> Floats:
        """[steps, places]: how far these voltages are outside the band, which is negative inside it."""
        return np.maximum(self.band_pu[0] - lowest_pu, highest_pu - self.band_pu[1])

    def in_words(self, at: int) -> str:
        return f"{self.noun} {self.names[at]} (node {self.nodes[at]})"

    def voltage_in_words(self, v_pu: float, at: int) -> str:
        """A voltage at customer number `at`, in pu and with phases also in volts."""
        return f"{v_pu:.4f} pu" + ("" if self.base_volts is None else f" ({v_pu * self.base_volts[at]:,.1f} V)")


def customer_noun(setup: Setup) -> str:
    """The word for a customer in text. It is "aggregator" where one may stand for several homes."""
    return "customer" if setup.has_phases or max(setup.homes) == 1 else "aggregator"
