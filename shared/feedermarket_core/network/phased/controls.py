"""The rules by which regulators and switched capacitors act."""

from feedermarket_core.base.arrays import Floats, Phasors
from feedermarket_core.network.phased.admittance import Admittance


class Controls:
    """A circuit's C controls."""

    def __init__(self, admittance: Admittance) -> None:
        self._admittance = admittance

    def acted(self, volts: Phasors, settings: Floats) -> Floats:
        """The settings [C, T] after the controls that are due have acted on the voltages [n, T]."""
        return settings
