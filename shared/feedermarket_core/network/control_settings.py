"""The data model of a circuit's regulators and switched capacitors. `phased.controls` makes them act.

A control's volts and amps are those behind its instrument transformers, such as 120 V for the nominal voltage.
"""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.validation import Checked, Name, Number, Positive, Size

Conductor = Annotated[int, Field(strict=True, ge=-1)]  # its number in the circuit, or -1 for the earth
Index = Annotated[int, Field(strict=True, ge=0)]
_Count = Annotated[int, Field(strict=True, ge=1, le=1_000_000)]
_Terminals = list[list[list[int]]]  # the conductors of each terminal of each element

Pick = Literal["highest", "lowest", "mean"]


class Sensor(Checked):
    """A voltage transformer on one or more phases."""

    ports: list[tuple[Conductor, Conductor]] = Field(min_length=1)
    pick: Pick = "mean"
    """Which of their voltages counts."""
    ratio: Positive


class Target(Checked):
    """The voltage that a regulator holds, at the end of a line whose drop it estimates."""

    volts: Number
    band_volts: Size
    """The whole width."""
    r_volts: Number = 0.0
    """The line's resistive drop at the regulator's `ct_amps`."""
    x_volts: Number = 0.0
    z_volts: Number = 0.0
    """If it is not 0, the drop goes by the current's magnitude alone."""


class Reverse(Checked):
    """What a regulator does while more than `threshold_kw` flows backwards."""

    mode: Literal["source", "cogen", "neutral"]
    """Regulate the source's side, go on regulating the load's side, or go to a tap of 1."""
    threshold_kw: Size
    target: Target


class _Control(Checked):
    name: Name
    """Its element's, such as `transformer.reg1`."""
    element: Index
    """Its place in the circuit's `elements`."""

    def problems(self, terminals: _Terminals, conductors: int) -> Iterator[str]:
        """The control's references that are invalid in a circuit with these `terminals` and this many `conductors`."""
        if self.element >= len(terminals):
            yield f"{self.name!r} controls an element that the circuit does not have."
            return
        for element, terminal, phases in self._terminals_used():
            has_terminal = element < len(terminals) and terminal < len(terminals[element])
            if not has_terminal or max(phases) >= len(terminals[element][terminal]):
                yield f"{self.name!r} names an element, a terminal or a phase that the circuit does not have."
        if any(max(port) >= conductors for sensor in self._sensors() for port in sensor.ports):
            yield f"{self.name!r} measures at a conductor that no bus has."

    def _terminals_used(self) -> list[tuple[int, int, list[int]]]:
        """The terminals that the control refers to, each as (element, terminal, indices of its conductors)."""
        raise NotImplementedError

    def _sensors(self) -> list[Sensor]:
        raise NotImplementedError


class Regulator(_Control):
    """A transformer whose tap keeps a voltage inside a band. Its setting is the tap, in pu."""

    terminal: Index
    """The winding that has the tap."""
    setting: Positive
    """The tap at the start, at which the element's admittance is given."""
    tap_range: tuple[Positive, Positive] = (0.9, 1.1)
    tap_step: Positive = 0.00625
    most_steps: _Count = 16
    """In one action."""
    winding: Index
    """The terminal at which it measures."""
    winding_volts: Positive
    """That winding's rated voltage."""
    sensor: Sensor
    """Across that winding."""
    phases: list[Index] = Field(min_length=1)
    """For each port of `sensor`, the conductor of that terminal whose current goes with it."""
    remote_sensor: Sensor | None = None
    """If it is given, its voltage is held, with no estimate of a drop."""
    ct_amps: Positive = 300.0
    target: Target
    reverse: Reverse | None = None
    limit_volts: Positive | None = None
    """The highest voltage at `sensor`, which overrides the target."""
    delay_seconds: Size = 15.0
    """Of the controls that would act, those with the shortest delay do."""
    is_inverse_time: bool = False
    """Whether the delay shortens as the voltage gets further from its band."""

    def scale(self, setting: Floats) -> Floats:
        """The factor on the rows and the columns of its terminal in the element's admittance matrix."""
        return self.setting / setting

    def problems(self, terminals: _Terminals, conductors: int) -> Iterator[str]:
        yield from super().problems(terminals, conductors)
        if len(self.phases) != len(self.sensor.ports):
            yield f"{self.name!r} needs a phase for each port of its sensor."
        if self.tap_range[0] > self.tap_range[1]:
            yield f"{self.name!r} needs its lowest tap first."

    def _terminals_used(self) -> list[tuple[int, int, list[int]]]:
        return [(self.element, self.terminal, [0]), (self.element, self.winding, self.phases)]

    def _sensors(self) -> list[Sensor]:
        return [self.sensor, self.remote_sensor or self.sensor]


class Switching(Checked):
    """When a capacitor is switched. Current and power are those into one terminal of an element."""

    measure: Literal["volts", "amps", "kvar", "power_factor"]
    on: Number
    """A step goes on below this voltage or power factor, or above this current or kvar. 0.98 leading is 1.02."""
    off: Number
    element: Index
    terminal: Index
    sensor: Sensor
    ct_phases: list[Index] = Field(default=[0], min_length=1)
    """The conductors of that terminal whose current is measured."""
    ct_pick: Pick = "mean"
    ct_ratio: Positive = 1.0
    override_volts: tuple[Number, Number] | None = None
    """Whatever the measure, it goes on below the first, and off above the second."""
    least_kvar: Number = 0.0
    """By power factor, its first step goes on only if more than this flows."""
    step_kvar: Number = 0.0
    """And a further step only if more than half of this does."""
    on_delay_seconds: Size = 15.0
    off_delay_seconds: Size = 15.0


class SwitchedCapacitor(_Control):
    """A capacitor that a control switches. Its setting is 1 for on and 0 for off, and its admittance is given on."""

    setting: float = Field(strict=True, ge=0, le=1)
    """At the start."""
    steps: _Count = 1
    """With several equal steps, the setting is the share of them that is on."""
    switching: Switching | None = None
    """Null for one that keeps its setting."""

    def scale(self, setting: Floats) -> Floats:
        """The factor on all rows and all columns of the element's admittance matrix."""
        return setting**0.5

    def _terminals_used(self) -> list[tuple[int, int, list[int]]]:
        rule = self.switching
        return [(rule.element, rule.terminal, rule.ct_phases)] if rule else []

    def _sensors(self) -> list[Sensor]:
        return [self.switching.sensor] if self.switching else []
