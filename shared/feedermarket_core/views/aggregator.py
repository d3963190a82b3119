"""One aggregator: its envelope, what it did, the limit that it traded, and its bill."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.settlement import limit_sold
from feedermarket_core.views.blocks import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Block,
    Chart,
    Series,
    Table,
    adding_up,
    figure,
)
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import connection_in_words, limit_in_words


def earnings_c(history: History, column: Callable[[str], Floats]) -> dict[str, Floats]:
    """The lines of a bill in this run, where earnings are positive. `column` gives those of `dispatch` by name."""
    lines = {"Energy": column("energy_income_c")}
    if history.context.traits.has_prices:
        lines |= {"Reactive power": column("reactive_income_c"), "Limits": column("limit_income_c")}
    if history.setup.network_charges:
        lines["Network charges"] = -column("network_charge_c")
    return lines


def aggregator(history: History, choice: Choice) -> Iterator[Block]:
    setup, step, axis = history.setup, choice.step, history.time_axis
    i = setup.index_of(choice.aggregator) if choice.aggregator else 0
    column = partial(history.of_aggregator, i)

    def at(name: str) -> str:
        return figure(column(name)[step])

    has_prices = history.context.traits.has_prices
    sold = "Sold" if has_prices else "Exported"
    rows = [
        *_envelope_rows(history, i, step),
        ("Solar less load", f"{at('net_supply_kw')} kW"),
        (sold, f"{at('p_kw')} kW and {at('q_kvar')} kvar"),
        ("Charged", f"{at('storage_kw')} kW, to {at('stored_kwh')} kWh"),
        ("Spilled, and shed", f"{at('spill_kw')} kW and {at('shed_kw')} kW"),
    ]
    if not setup.is_first_release:
        rows += [
            ("Load, and solar", f"{at('load_kw')} kW and {at('solar_kw')} kW"),
            ("In cars, and in batteries", f"{at('ev_kwh')} kWh and {at('battery_kwh')} kWh"),
            ("Its energy price", f"{at('paid_c_per_kwh')} c/kWh"),
        ]
    if setup.physical_storage:
        rows.append(("Driven, and missed", f"{at('driven_kwh')} kWh and {at('missed_kwh')} kWh"))
    if column("held")[step]:
        rows.append(("Held at a default", "it was silent in this round"))
    place = f"node {setup.nodes[i]}"
    if setup.connections:
        customers = history.context.phased_network.circuit.customers
        place += f", {connection_in_words(customers[history.customer_index[setup.connections[i]]])}"
    yield Table("now", f"{setup.aggregators[i]} at {place}, {axis.names[step]}", (), rows)

    products = earnings_c(history, column)
    income_c = np.array(list(products.values()))
    counted_c = np.where(np.arange(history.steps) >= history.counted.start, income_c, 0.0)
    bill = zip([*products, "Total"], adding_up(income_c[:, step], 2), adding_up(counted_c.sum(axis=1), 2), strict=True)
    heads = "Product", "This step (c)", "After the warm-up (c)" if history.counted.start else "All steps (c)"
    yield Table("bill", "Its bill: earnings are positive", heads, list(bill), 1)
    title, envelope = _envelope_band(history, i)
    series = [
        envelope,
        Series(sold, column("p_kw"), BLUE),
        Series("Solar less load", column("net_supply_kw"), ORANGE, "dash"),
        Series("Charged", column("storage_kw"), GREEN, "dot"),
    ]
    if not setup.is_first_release and not column("inside_envelope").all():
        series.append(Series("Outside", np.where(column("inside_envelope"), np.nan, column("p_kw")), RED, "points"))
    yield Chart("own_power", title, axis, "Power (kW)", series)
    earned = zip(products, counted_c.cumsum(axis=1), (BLUE, ORANGE, RED, PURPLE), strict=False)
    yield Chart("own_income", "Earnings so far", axis, "Earned (c)", [Series(*product) for product in earned])
    if has_prices:
        yield _limit_trades(history, step, i)
    stored = [Series("Cars and batteries", column("stored_kwh"), GREEN)]
    if not setup.is_first_release and column("ev_kwh").max() > 0 and column("battery_kwh").max() > 0:
        stored += [
            Series("Cars", column("ev_kwh"), BLUE, "dash"),
            Series("Batteries", column("battery_kwh"), ORANGE, "dot"),
        ]
    yield Chart("own_stored", "Stored energy, at the end of each step", axis, "Energy (kWh)", stored)


def _envelope_rows(history: History, i: int, step: int) -> Iterator[tuple[str, str]]:
    def at(name: str) -> str:
        return figure(history.of_aggregator(i, name)[step])

    if history.setup.is_first_release:
        allowed = f"{at('envelope_min_kw')} to {at('envelope_max_kw')} kW"
        must_buy = history.of_aggregator(i, "must_buy_limit")[step]
        yield "Envelope, at q = 0", "allows no power: it must buy limit" if must_buy else allowed
        return
    yield "Limits", f"{at('export_limit_kw')} kW of export, {at('import_limit_kw')} kW of import"
    if history.context.traits.has_prices:
        lowest_kw, highest_kw = _allowed_kw(history, i)
        allowed = f"{figure(lowest_kw[step])} to {figure(highest_kw[step])} kW"
        yield "Envelope, at its q", "allows no power" if np.isnan(highest_kw[step]) else allowed
    yield "Kept inside that", "yes" if history.of_aggregator(i, "inside_envelope")[step] else "no"


def _allowed_kw(history: History, i: int) -> tuple[Floats, Floats]:
    """[steps] each: the lowest and highest p that the envelope allowed at the q that it had. NaN where it had none."""
    lowest_kw, highest_kw = (history.of_aggregator(i, name) for name in ("allowed_min_kw", "allowed_max_kw"))
    is_empty = (lowest_kw > highest_kw) & ~history.of_aggregator(i, "inside_envelope")
    return np.where(is_empty, np.nan, lowest_kw), np.where(is_empty, np.nan, highest_kw)


def _envelope_band(history: History, i: int) -> tuple[str, Series]:
    """The title of the chart of an aggregator's power, and the band that it is drawn against."""
    if history.setup.is_first_release:
        title = "Power against the envelope at q = 0 (a gap: must buy limit)"
        lowest_kw, highest_kw = (history.of_aggregator(i, name) for name in ("envelope_min_kw", "envelope_max_kw"))
        return title, Series("Envelope", highest_kw, GREY, "band", lowest_kw)
    lowest_kw, highest_kw = _allowed_kw(history, i)
    if not history.context.traits.has_prices:
        return "Power against its limits", Series("Limits", highest_kw, GREY, "band", lowest_kw)
    title = "Power against what its envelope allowed at its q (a gap: nothing)"
    return title, Series("Envelope", highest_kw, GREY, "band", lowest_kw)


def _limit_trades(history: History, step: int, i: int) -> Table:
    title = "Limit bought and sold in this step"
    now = history.column("limits", "step") == step
    settled = history.round(step) if now.any() else None
    if settled is None or settled.shares is None:
        return Table("limit_trades", title, (), [], lead="No limit has a price, so no money moves for any.")
    window, price_c = settled.window, settled.prices.limit_c[:, 0]
    priced = np.flatnonzero(price_c)
    traded = settled.dispatch.p_kw[:, 0], settled.traded.q_kvar[:, 0]
    sold = limit_sold(window, 0, settled.shares, *traded, priced)[i]
    rows = []
    own_per_kw = np.abs(window.network.sensitivities(priced)[0][:, window.point[i]])
    for at, amount, per_kw, unit in zip(priced, sold, own_per_kw, history.column("limits", "unit")[now], strict=True):
        rows.append(
            (
                f"{'Sold' if amount > 0 else 'Bought'} {limit_in_words(window.network.constraints[at])}",
                f"{abs(amount):.4g} {unit.replace('^2', '²')}",
                figure(abs(amount) / per_kw) if per_kw else "none",
                figure(amount * price_c[at]),
            )
        )
    return Table("limit_trades", title, ("Trade", "Amount", "As own power (kW)", "Earned (c)"), rows, 1)
