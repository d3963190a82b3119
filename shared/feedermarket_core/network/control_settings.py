"""The data model of a circuit's regulators and switched capacitors. `phased.controls` makes them act."""

from collections.abc import Iterator

from pydantic import Field

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.validation import Checked, Name, Positive, Size


class _Control(Checked):
    name: Name
    """Its element's, such as `transformer.reg1`."""
    element: int = Field(strict=True, ge=0)
    """Its place in the circuit's `elements`."""

    def problems(self, terminals: list[list[list[int]]], conductors: int) -> Iterator[str]:
        """What does not fit a circuit whose elements have these terminals, and which has so many conductors."""
        if self.element >= len(terminals):
            yield f"{self.name!r} controls an element that the circuit does not have."


class Regulator(_Control):
    """A transformer whose tap keeps a voltage inside a band. Its setting is the tap, in pu."""

    terminal: int = Field(strict=True, ge=0)
    """The winding that has the tap."""
    setting: Positive
    """The tap at the start, at which the element's admittance is given."""

    def scale(self, setting: Floats) -> Floats:
        """The factor on the rows and the columns of its terminal in the element's admittance matrix."""
        return self.setting / setting


class SwitchedCapacitor(_Control):
    """A capacitor that a control switches. Its setting is 1 for on and 0 for off, and its admittance is given on."""

    setting: Size
    """At the start."""

    def scale(self, setting: Floats) -> Floats:
        """The factor on all rows and all columns of the element's admittance matrix."""
        return setting**0.5
