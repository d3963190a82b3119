"""Decide which columns and channels of a meter file are running totals."""

import re

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.meters.flows import Quantity
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.settings import UNANSWERED
from feedermarket_core.readers.series.totals import Likeness, likeness_to_a_total

_MOST_KWH = 24.0  # that a home draws in one interval


class RunningTotals:
    """Tells running totals (cumulative register readings) from interval readings, for each series of one file."""

    def __init__(self, context: MeterContext) -> None:
        self._context = context
        self._has_total = False
        self._falling: str | None = None  # a series that cannot be a total, although the user says that they are
        self._steady: str | None = None  # one that may be a total if another is

    def is_total(self, quantity: Quantity, meaning: Meaning, values: Floats, place: str) -> bool:
        """Whether to read a series as running totals. Its `values` are in the order of their times."""
        context, name = self._context, repr(quantity.name)
        own = quantity.stated.cumulative if quantity.stated else None
        stated = context.settings.cumulative if own is None else own
        if stated is False or context.first_release:
            return False
        likeness = likeness_to_a_total(values)
        if likeness == "no" and context.questions.is_open("time_format"):  # the newest row may come first
            likeness = likeness_to_a_total(values[::-1])
        rises = likeness in ("certain", "likely")
        if not quantity.is_energy:
            self._check_rising_power(quantity, rises, stated, place)
            return False
        if stated:
            is_total = bool(own) or likeness != "no" or is_net_total(quantity, values)
            is_total |= quantity.role == "net" and _is_smooth(values)
            if not is_total:
                self._falling = self._falling or f"{place}: {name}"
                context.notes.gather("Not read as running totals, as they fall too often", name)
        elif meaning.cumulative and (rises or (likeness != "no" and re.search("(?i)cumula", name))):
            is_total = True
        else:
            is_total = self._seems_a_total(quantity, meaning, values, likeness, place)
        if is_total:
            context.notes.gather("Running totals, each read at its time, of which the differences count", name)
        self._has_total |= is_total
        return is_total

    def _seems_a_total(
        self, quantity: Quantity, meaning: Meaning, values: Floats, likeness: Likeness, place: str
    ) -> bool:
        """Whether a series looks like a total, where `cumulative` is not set. If so, the user is asked."""
        series = f"{place}: {quantity.name!r}"
        is_steep = likeness == "ramp" and np.nanmax(values) * quantity.to_kwh(3600) > _MOST_KWH
        if likeness in ("certain", "likely") or is_steep:
            symptom = "only rises,"
        elif is_net_total(quantity, values):
            symptom = "moves little,"
        elif meaning.cumulative and likeness != "no" and not quantity.stated:
            symptom = "is named"
        else:
            if likeness == "ramp":
                warning = f"{series} only rises, but is read as each interval's own energy."
                self._context.notes.warn(
                    "cumulative", f"{warning} If it is a running total, set meters.cumulative = true."
                )
            elif likeness == "possible" and np.fmin.reduce(values) > 0:
                self._steady = self._steady or f"{series} hardly moves,"
            return False
        if meaning.role is None and not self._context.settings.sign:
            entry = Entry(comment=f"true or false, if {quantity.name!r} counts", is_optional=True)
        else:
            entry = Entry(True) if likeness == "certain" else Entry()
        self._ask(f"{series} {symptom}", entry)
        return True

    def finish(self) -> None:
        """Ask the questions that depend on whether any series of the file is a total."""
        if self._steady and self._has_total:
            self._ask(self._steady, Entry())
        if self._falling and not self._has_total:
            doubt = f"{self._falling} falls too often to be a running total, but meters.cumulative is true."
            advice = 'Set it to false, or if the total also runs backwards, set the column to "net" in meters.columns.'
            self._context.questions.ask_for("cumulative", doubt, advice)

    def _check_rising_power(self, quantity: Quantity, rises: bool, stated: bool | None, place: str) -> None:
        context, name = self._context, repr(quantity.name)
        doubt = f"{place}: {name} only rises, like a running total, but {quantity.unit} is a unit of power."
        advice = "If it is a total, give its unit of energy in meters.columns, and set meters.cumulative = true."
        if stated and rises:
            context.questions.ask("cumulative", doubt, advice)
            context.questions.offer_in("columns", quantity.key, Entry({"role": quantity.role, "unit": UNANSWERED}))
        elif stated:
            context.notes.gather("Not read as running totals, as they are power", name)
        elif rises:
            context.notes.warn("cumulative", f"{doubt} {advice}")

    def _ask(self, finding: str, entry: Entry) -> None:
        advice = "Set meters.cumulative to true if it is one, or to false if each value is an interval's own energy."
        self._context.questions.ask_for(
            "cumulative", f"{finding} like a running total on a meter's dial.", advice, entry
        )


def _is_smooth(values: Floats) -> bool:
    """Whether values rise and fall as a net total does, far more smoothly than a flow."""
    moves = np.diff(values[~np.isnan(values)])
    keep_on, turn = (np.count_nonzero(sign * moves[1:] * moves[:-1] > 0) for sign in (1, -1))
    return bool(keep_on > 2 * turn)


def is_net_total(quantity: Quantity, values: Floats) -> bool:
    """Whether a series looks like a running total of net energy: it rises and falls smoothly, far above zero."""
    level = np.fmin.reduce(values)
    span = np.fmax.reduce(values) - level
    if quantity.role == "solar" or len(values) < 24 or not level * quantity.to_kwh(3600) > 5 or level < span:
        return False
    return likeness_to_a_total(values) == "no" and _is_smooth(values)
