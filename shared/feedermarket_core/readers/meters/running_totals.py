"""Decide which columns and channels of a meter file are running totals."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.meters.flows import MeterContext, Quantity
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.settings import UNANSWERED
from feedermarket_core.readers.series.totals import Likeness, likeness_to_a_total


class RunningTotals:
    def __init__(self, context: MeterContext) -> None:
        self._context = context
        self._has_total = False
        self._falling: str | None = None  # a series that cannot be a total, although the user says that they are

    def is_total(self, quantity: Quantity, meaning: Meaning, values: Floats, place: str) -> bool:
        """Whether to read a series as running totals. Its `values` are in the order of their times."""
        context, name = self._context, repr(quantity.name)
        own = quantity.stated.cumulative if quantity.stated else None
        stated = context.settings.cumulative if own is None else own
        if stated is False or context.first_release or not (quantity.is_energy or stated):
            return False
        likeness = likeness_to_a_total(values)
        if likeness == "no" and context.questions.is_open("time_format"):  # the newest row may come first
            likeness = likeness_to_a_total(values[::-1])
        rises = likeness in ("certain", "likely")
        if not quantity.is_energy:
            if own or rises:
                doubt = f"{place}: {name} is to be a running total, but {quantity.unit} is a unit of power."
                context.questions.ask("cumulative", doubt, "Give its unit of energy in meters.columns.")
                context.questions.offer_in("columns", quantity.key, Entry({"role": quantity.role, "unit": UNANSWERED}))
            context.notes.gather("Not read as running totals, as they are power", name)
            return False
        if stated:
            is_total = bool(own) or likeness != "no" or _is_net_total(quantity, values)
            if not is_total:
                self._falling = self._falling or f"{place}: {name}"
                context.notes.gather("Not read as running totals, as they fall too often", name)
        else:
            is_total = rises or meaning.cumulative
            is_clear = meaning.cumulative and (rises or len(np.unique(values)) <= 2)
            if is_total and not is_clear:
                self._ask(name, likeness, is_known=meaning.role is not None, place=place)
            elif likeness == "ramp" and not is_total:
                warning = f"{place}: {name} only rises, but is read as each interval's own energy."
                context.notes.warn("cumulative", f"{warning} If it is a running total, set meters.cumulative = true.")
        if is_total:
            context.notes.gather("Running totals, each read at its time, of which the differences count", name)
        self._has_total |= is_total
        return is_total

    def finish(self) -> None:
        """Ask, if the user says that the readings are running totals and none can be."""
        if self._falling and not self._has_total:
            doubt = f"{self._falling} falls too often to be a running total, but meters.cumulative is true."
            self._context.questions.ask_for("cumulative", doubt, "Remove that setting.", Entry(False))

    def _ask(self, name: str, likeness: Likeness, is_known: bool, place: str) -> None:
        """`is_known` says that the series has a role, so that it will count."""
        sign = "only rises, like" if likeness in ("certain", "likely", "ramp") else "is named like"
        doubt = f"{place}: {name} {sign} a running total on a meter's dial."
        advice = "Set meters.cumulative to true if it is one, or to false if each value is an interval's own energy."
        if not is_known and not self._context.settings.sign:
            entry = Entry(comment=f"true or false, if {name} counts", is_optional=True)
        else:
            entry = Entry(True) if likeness == "certain" else Entry()
        self._context.questions.ask_for("cumulative", doubt, advice, entry)


def _is_net_total(quantity: Quantity, values: Floats) -> bool:
    """A net total rises and falls, but far more smoothly than a flow does."""
    moves = np.diff(values[~np.isnan(values)])
    return quantity.role == "net" and bool(np.mean(moves[1:] * moves[:-1] >= 0) > 0.7)
