"""A flow of energy at a meter, and the role, unit and sign of the column or channel that holds it."""

from dataclasses import dataclass, replace
from typing import cast, get_args

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry, quoted_choices
from feedermarket_core.readers.series.readings import Readings
from feedermarket_core.readers.series.settings import UNANSWERED, ColumnSettings, Role, Unit

ONLY_METER = "1"
MOST_FLOWS_OF_A_HOME = 12  # more columns are those of many meters
_KILO = {"k": 1.0, "W": 1e-3, "M": 1e3}


def as_stated(meaning: Meaning, stated: ColumnSettings | None) -> Meaning:
    """The meaning of a column or channel, with the user's settings in place of what its name says."""
    if stated is None:
        return meaning
    unit = cast(Unit | None, stated.unit) or meaning.unit
    if stated.role not in get_args(Role):
        return Meaning(unit=unit, other=stated.role == "ignore", cumulative=meaning.cumulative)
    return Meaning(role=cast(Role, stated.role), unit=unit, rest=meaning.rest, cumulative=meaning.cumulative)


@dataclass(frozen=True)
class Quantity:
    """A column or channel whose role, unit and sign are known, or are assumed while they are asked about."""

    name: str
    key: str  # how the settings name it
    role: Role
    unit: Unit
    flipped: bool  # the file has export positive
    stated: ColumnSettings | None
    is_total: bool = False

    @classmethod
    def of(
        cls, name: str, key: str, meaning: Meaning, stated: ColumnSettings | None, place: str, context: MeterContext
    ) -> "Quantity":
        """The quantity that a name and the settings give. A missing unit, or a contradiction, is asked about.

        The caller asks about a missing role or sign, since the best question depends on the table.
        """
        settings, questions = context.settings, context.questions
        own_unit = stated.unit if stated else None
        if meaning.unit and settings.unit not in (None, meaning.unit) and not own_unit:
            doubt = f"the file gives the unit of {name!r} as {meaning.unit}, but meters.unit is {settings.unit!r}."
            advice = "Remove that setting, and give any unit that the file lacks or has wrong in meters.columns."
            questions.ask("two units", f"{place}: {doubt}", advice)
            own = {"role": meaning.role or "net", "unit": UNANSWERED}
            questions.offer_in("columns", key, Entry(own, "if its unit is wrong", is_optional=True))
        if meaning.sign and settings.sign not in (None, meaning.sign):
            doubt = f"the file gives the sign of {name!r} as {meaning.sign}, but meters.sign is {settings.sign!r}."
            advice = 'Remove that setting. If the name is wrong, set it to "net" in meters.columns.'
            questions.ask("two signs", f"{place}: {doubt}", advice)
            questions.offer_in("columns", key, Entry("net", "if its name is wrong", is_optional=True))
        role = meaning.role or "net"
        sign = meaning.sign or settings.sign
        if not (unit := meaning.unit or settings.unit):
            entry = Entry(comment=f"{quoted_choices(get_args(Unit))}: energy in an interval, or mean power")
            questions.ask_for("unit", f"{place}: nothing gives the unit of {name!r}.", "Set meters.unit.", entry)
        what = f"net flow with {sign} positive" if role == "net" else role
        context.notes.gather(f"Read as {what}, in {unit}", repr(name))
        return cls(name, key, role, unit or "kWh", role == "net" and sign == "export", stated)

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("h")

    def to_kwh(self, step: int) -> float:
        """The factor that converts a reading over `step` seconds to kWh."""
        return _KILO[self.unit[0]] * (1.0 if self.is_energy else step / 3600)

    def signed(self, values: Floats, place: str, context: MeterContext) -> Floats:
        """`values` with the sign that the role implies. Values that contradict the role are asked about."""
        self._check_thousands(values, place, context)
        flipped = self.flipped
        if self.role != "net" and (values < 0).any():
            positive, negative = values[values > 0].sum(), -values[values < 0].sum()
            outward = self.role in ("solar", "export")
            expected = "import" if outward else "export"
            doubt = f"{place}: {self.name!r} is read as {self.role}, but goes down to {np.nanmin(values):g}."
            if context.settings.sign == expected and positive < 0.05 * negative:
                flipped = True
                context.notes.gather(f'Turned positive, as meters.sign is "{expected}"', repr(self.name))
            elif positive < 0.05 * negative:
                advice = f'If {self.role} is negative in this file, set meters.sign = "{expected}".'
                context.questions.ask_for(
                    "sign", doubt, advice, Entry(comment=f'"{expected}", if {self.role} is negative')
                )
            elif outward and negative > 0.05 * positive:  # a small night draw by an inverter is usual
                advice = 'If it is a net flow, set it to "net" in meters.columns, and set meters.sign.'
                if self.stated:
                    context.notes.warn("negative", f"{doubt} {advice}")
                else:
                    context.ask_for_roles("negative", doubt, [self.key], advice)
            elif len(marks := np.unique(values[values < 0])) == 1 and marks[0] % 1 == 0:
                context.notes.warn("negative", f"{doubt} If that marks a missing reading, leave those cells empty.")
        return -values if flipped else values

    def _check_thousands(self, values: Floats, place: str, context: MeterContext) -> None:
        """Ask about watts or watt-hours in which a thousands separator may have been read as a decimal mark."""
        if (
            self.unit[0] != "W"
            or context.settings.decimal
            or context.first_release
            or not _may_have_thousands_marks(values)
        ):
            return
        doubt = f"{place}: {self.name!r} has whole numbers, and a few small ones whose mark may group thousands."
        advice = 'Set meters.decimal to "comma" if 1.223 is 1223, or to "point" if 1,223 is.'
        context.questions.ask_for("decimal", doubt, advice)


def is_near(kwh: Floats | float, reference: Floats, share: float = 0.02) -> bool:
    """Whether a series differs from a reference by at most this share of its energy, where both have readings."""
    difference = np.abs(kwh - reference)
    both = ~np.isnan(difference)
    return bool(difference[both].sum() <= share * np.abs(reference[both]).sum())


def _may_have_thousands_marks(values: Floats) -> bool:
    """Whether watts such as 778 stand beside ones such as 1.223, and none is 1000 or more."""
    if not 100 < np.fmax.reduce(values) < 1000:
        return False
    is_whole = values % 1 == 0
    others = np.abs(values[~is_whole & ~np.isnan(values)])
    return bool(
        len(others)
        and others.min() >= 1
        and others.max() < 30
        and np.median(values[is_whole] if is_whole.any() else 0) > 30
    )


@dataclass(frozen=True, eq=False)
class Flow:
    """The readings of one column or channel of one meter, in kWh and in absolute time."""

    quantity: Quantity
    parts: list[Readings]  # in kWh; a net reading is positive for import
    circuit: str  # a circuit's flows alternate, as tariff registers do, so only a time that all lack is a gap
    is_secondary: bool = False  # as controlled load is: zero before its first reading and after its last, not a gap

    @classmethod
    def of(cls, quantity: Quantity, parts: list[Readings], circuit: str = "", is_secondary: bool = False) -> "Flow":
        """A flow from `parts` that are still in the file's unit."""
        in_kwh = [
            part if (factor := quantity.to_kwh(part.step)) == 1 else replace(part, values=part.values * factor)
            for part in parts
        ]
        return cls(quantity, in_kwh, circuit or quantity.name, is_secondary)

    @property
    def meter(self) -> str:
        return self.parts[0].meter
