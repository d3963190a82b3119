"""Read a time series of import and export prices."""

import re
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.context import Context, Kind
from feedermarket_core.readers.series.levels import Candidate, Levels, candidates_in, read_levels
from feedermarket_core.readers.series.notes import Notes
from feedermarket_core.readers.series.questions import Entry, quoted_choices
from feedermarket_core.readers.series.read import SeriesTable, open_series
from feedermarket_core.readers.table import read_sheets
from feedermarket_core.readers.tariff_settings import PriceUnit, TariffSettings

_CENTS_PER_KWH = {"c/kWh": 1.0, "$/kWh": 100.0, "$/MWh": 0.1}
_UNIT_IN_NAME = {
    "c/kWh": rf"(\b({names.CENTS})|cents?|¢)[ .]?({names.CURRENCY})? ?(/|per)? ?kwh",
    "$/kWh": rf"({names.CURRENCY}) ?(/|per)? ?kwh",
    "$/MWh": rf"({names.CURRENCY}) ?(/|per)? ?mwh|^rrp$",
}
_ROLE_IN_NAME = {
    "import": "import|buy|purchase",
    "export": r"export|sell|feed ?in|\bfit\b",
    "price": r"price|tariff|^rrp|[km]wh",
}
_SOME_PRICE = r"\d ?(\S{1,4}) ?(/|per) ?[kM]Wh"  # in a remark, as a cap is
_AMOUNT = r"volume|quantity|demand|consumption|usage"
_PART_OF_A_PRICE = r"congestion|loss|network|distribution|\bfee|\btax|margin\b|rebate|solar"
_MOST_ASKED_ABOUT = 5  # of more columns, the user names only the ones that count
_USUAL_C_PER_KWH = 0.5, 300.0  # of the mean size of a price. Beyond them, the unit is probably another


@dataclass(frozen=True)
class PriceSeries:
    levels: Levels  # in c/kWh: import, then export
    notes: Notes


def read_tariff(settings: TariffSettings, timezone: str, first_release: bool = False) -> PriceSeries:
    """Read `settings.file`. `timezone` is the run's, and `Context` explains `first_release`. Raises InputError."""
    if settings.file is None:
        raise InputError("tariff.file: is missing.")
    context = Context(_PRICES, settings, timezone, first_release)
    with context.questions:
        table = open_series(read_sheets(settings.file, context.options), context)
        chosen = _choose_prices(table)
        factors = [_CENTS_PER_KWH[_unit(table, candidate, settings)] for candidate in chosen]
        levels = read_levels(table, chosen)
    c_per_kwh = np.array(factors)[:, None] * levels.values
    _check_sizes(replace(levels, values=c_per_kwh), context.notes)
    bought, sold = c_per_kwh[0] + settings.import_margin_c_per_kwh, c_per_kwh[-1]
    if (crossed := sold > bought).any():
        raise InputError(
            f"{levels.place(-1, int(crossed.argmax()))}: the export price is above the import price. The feeder could "
            "then buy and sell at once for a profit."
        )
    return PriceSeries(replace(levels, values=np.array([bought, sold]), lines=levels.lines[[0, -1]]), context.notes)


def names_a_price(name: str) -> bool:
    """Whether a name could only be that of a price."""
    return bool(_unit_in(name) or re.search(r"price|^rrp", _normalised(name)) or re.search(names.PER_ENERGY, name))


def _normalised(name: str) -> str:
    spaced = re.sub(r"[\s_-]+", " ", name[:200].replace("GBp", "p").casefold())
    return re.sub(r"(k|m)(?:ilo|ega)watt ?hours?", r"\1wh", spaced)


def _role_of(name: str) -> str | None:
    """Whether a name means the "import" price, the "export" price or the "price" of both."""
    return next((role for role, pattern in _ROLE_IN_NAME.items() if re.search(pattern, _normalised(name))), None)


def _unit_in(text: str) -> str | None:
    text = re.sub(r"\b0[.,]0*1 ?\S+", "", text[:200])  # 0.01 EUR/kWh is not EUR/kWh
    return next((unit for unit, pattern in _UNIT_IN_NAME.items() if re.search(pattern, _normalised(text))), None)


_PRICES = Kind("tariff", "price", _role_of, is_level=True)


def _is_amount(text: str) -> bool:
    """Whether a name is that of an amount, as `Volume (MWh)` and `Import (MW)` are."""
    return (
        not names_a_price(text)
        and bool(names.meaning(text).unit or re.search(_AMOUNT, _normalised(text)))
        and not re.search("tariff|rate", _normalised(text))
    )


def _choose_prices(table: SeriesTable) -> list[Candidate]:
    """The series to use: one price for both directions, or the import price and then the export price."""
    candidates = candidates_in(table, "price")
    if not candidates:
        raise InputError(f"{table.cells.source}: no column holds prices. Its columns are {listed(table.cells.names)}.")
    named = [each for each in candidates if each.role]
    if len(candidates) > 1:
        named = [each for each in named if each.stated or not _is_amount(each.text)]
    elif not named and not _is_amount(candidates[0].text):
        named = [candidates[0]._replace(role="price")]
    others = [each for each in candidates if not each.role and not _is_amount(each.text)]
    may_be_a_part = any(re.search(_PART_OF_A_PRICE, _normalised(each.text)) and not each.stated for each in named)
    is_complete = sorted(each.role or "" for each in named) in (["price"], ["export", "import"])
    if is_complete and not (may_be_a_part and others):
        for each in others:
            table.context.notes.gather("Columns left out, as not named as prices", repr(each.key))
        return sorted(named, key=lambda each: each.role != "import")

    shown = named if len(named) > 1 else candidates
    _ask_for_the_price(table, shown, candidates)
    return [next((each for each in named if not _unit_in(each.text)), shown[0])]  # to find the other questions


def _ask_for_the_price(table: SeriesTable, likely: list[Candidate], candidates: list[Candidate]) -> None:
    questions = table.context.questions
    labels = dict.fromkeys(repr(each.group.channel) if each.group.channel else each.column.label for each in likely)
    doubt = f"{table.cells.source}: needs one price, or one each for import and export, and has {listed(labels)}."
    advice = 'In tariff.columns, set one to "price", or one to "import" and one to "export". The rest are left out.'
    questions.ask("prices", doubt, advice)
    for each in (*likely, *candidates)[:200]:
        is_optional = each not in likely or len(likely) > _MOST_ASKED_ABOUT
        entry = Entry(comment='"price", "import", "export" or "ignore"', is_optional=is_optional)
        for key in filter(None, (each.group.channel, each.column.key if len(table.columns) > 1 else each.key)):
            questions.offer_in("columns", key, entry)


def _unit(table: SeriesTable, candidate: Candidate, settings: TariffSettings) -> str:
    context, source = table.context, table.cells.source
    label = repr(candidate.text) if candidate.text else candidate.column.label
    in_name = _unit_in(candidate.column.name) or _unit_in(candidate.text)
    unit = (candidate.stated.unit if candidate.stated else None) or in_name or settings.unit
    if in_name and settings.unit not in (None, in_name) and not (candidate.stated and candidate.stated.unit):
        advice = "Remove tariff.unit. If the name is wrong, give the unit in tariff.columns."
        context.questions.ask("unit", f"{source}: {label} is in {in_name}.", advice)
        entry = Entry({"role": candidate.role, "unit": settings.unit}, "if its name is wrong", is_optional=True)
        context.questions.offer_in("columns", candidate.key, entry)
    unit = unit or _unit_in_remarks(table.remarks)
    if not unit:
        choices = quoted_choices(get_args(PriceUnit))
        entry = Entry(comment=f"{choices}, with $ for any currency")
        context.questions.ask_for("unit", f"{source}: {label} names no unit.", f"Set tariff.unit to {choices}.", entry)
        return "c/kWh"
    side = "the price of import and export" if candidate.role == "price" else f"the {candidate.role} price"
    context.notes.gather(f"Read as {side}, in {unit}", label)
    return unit


def _unit_in_remarks(remarks: list[list[str]]) -> str | None:
    """The one unit that the text around a table names."""
    units = {_unit_in(cell) for row in remarks for cell in row if not re.search(_SOME_PRICE, cell[:200])}
    units.discard(None)
    return units.pop() if len(units) == 1 else None


def _check_sizes(prices: Levels, notes: Notes) -> None:
    sizes = np.abs(prices.values)
    if (absurd := sizes > limits.MAGNITUDE / 2).any():
        raise InputError(f"{prices.place(*np.argwhere(absurd)[0])}: has an absurd price.")
    low, high = _USUAL_C_PER_KWH
    if (usual := float(np.average(sizes[0], weights=np.diff(prices.edges)))) and not low <= usual <= high:
        notes.warn("unit", f"{prices.source}: its prices are {usual:.3g} c/kWh on average. Is tariff.unit right?")
