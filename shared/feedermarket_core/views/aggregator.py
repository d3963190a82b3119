"""The Aggregator view: one aggregator's envelope, dispatch, bill and trades of network capacity."""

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
    PALETTE,
    RED,
    Block,
    Chart,
    Series,
    Table,
    adding_up,
    figure,
)
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import customer_in_words, limit_in_words


def earnings_c(history: History, column: Callable[[str], Floats]) -> dict[str, Floats]:
    """The lines of a bill in this run, where earnings are positive. `column` gives those of `dispatch` by name."""
    lines = {"Energy": column("energy_income_c")}
    if history.context.traits.has_prices:
        lines |= {"Reactive power": column("reactive_income_c"), "Network capacity": column("limit_income_c")}
    if history.setup.network_charges:
        lines["Network charges"] = -column("network_charge_c")
    return lines


def aggregator(history: History, choice: Choice) -> Iterator[Block]:
    i = history.setup.index_of(choice.aggregator) if choice.aggregator else 0
    yield _power(history, i)
    yield _now(history, i, choice.step)
    yield from _earnings(history, i, choice.step)
    if history.context.traits.has_limit_market:
        yield _limit_trades(history, choice.step, i)
    yield _stored(history, i)


def _now(history: History, i: int, step: int) -> Table:
    setup = history.setup

    def at(name: str) -> str:
        return figure(history.of_aggregator(i, name)[step])

    supply, stored = f"{at('net_supply_kw')} kW", f"{at('stored_kwh')} kWh"
    if not setup.is_first_release:
        supply += f"; solar output {at('solar_kw')}, load {at('load_kw')}"
        stored += f" (cars {at('ev_kwh')}, batteries {at('battery_kwh')})"
    rows = [
        *_envelope_rows(history, i, step),
        ("Net export", f"{at('p_kw')} kW and {at('q_kvar')} kvar"),
        ("Solar less load", supply),
        ("Storage charging", f"{at('storage_kw')} kW"),
        ("Stored at the step's end", stored),
        ("Spill and shedding", f"{at('spill_kw')} kW spilled, {at('shed_kw')} kW of load shed"),
    ]
    if setup.physical_storage:
        rows.append(("Cars", f"{at('driven_kwh')} kWh for driving, {at('missed_kwh')} kWh of charge missed"))
    if not setup.is_first_release:
        rows.append(("Its energy price", f"{at('paid_c_per_kwh')} c/kWh"))
    if history.of_aggregator(i, "held")[step]:
        rows.append(("Default offer used", "it missed this round's deadline"))
    place = f"node {setup.nodes[i]}"
    if setup.connections:
        customers = history.context.phased_network.circuit.customers
        place += f", {customer_in_words(customers[history.customer_index[setup.connections[i]]])}"
    return Table("now", f"{setup.aggregators[i]} at {place}, {history.time_axis.names[step]}", (), rows)


def _earnings(history: History, i: int, step: int) -> Iterator[Block]:
    products = earnings_c(history, partial(history.of_aggregator, i))
    income_c = np.array(list(products.values()))
    counted_c = np.where(np.arange(history.steps) >= history.counted.start, income_c, 0.0)
    series = [Series(*product) for product in zip(products, counted_c.cumsum(axis=1), PALETTE, strict=False)]
    yield Chart("own_income", "Cumulative earnings", history.time_axis, "Earned (c)", series)
    bill = zip([*products, "Total"], adding_up(income_c[:, step], 2), adding_up(counted_c.sum(axis=1), 2), strict=True)
    heads = "Product", "This step (c)", "After the warm-up (c)" if history.counted.start else "All steps (c)"
    yield Table("bill", "Earnings by product", heads, list(bill), 1, "A negative amount is paid.")


def _power(history: History, i: int) -> Chart:
    setup, column = history.setup, partial(history.of_aggregator, i)
    name, lead = "Envelope", "The envelope is the power that its share of the network allows"
    if setup.is_first_release:
        lowest_kw, highest_kw = column("envelope_min_kw"), column("envelope_max_kw")
        lead += " with no reactive power. In a gap it allows none."
    else:
        lowest_kw, highest_kw = _allowed_kw(history, i)
        lead += " at its reactive power. In a gap it allows none."
    if not history.context.traits.has_prices:
        name, lead = "Import to export limit", ""
    series = [
        Series(name, highest_kw, GREY, "band", lowest_kw),
        Series("Net export", column("p_kw"), BLUE),
        Series("Solar less load", column("net_supply_kw"), ORANGE, "dash"),
        Series("Storage charging", column("storage_kw"), GREEN, "dot"),
    ]
    if not setup.is_first_release and not column("inside_envelope").all():
        outside_kw = np.where(column("inside_envelope"), np.nan, column("p_kw"))
        series.append(Series("Outside the envelope", outside_kw, RED, "points"))
    title = f"Power and limits of aggregator {setup.aggregators[i]}"
    return Chart("own_power", title, history.time_axis, "Power (kW)", series, lead=lead)


def _stored(history: History, i: int) -> Chart:
    column = partial(history.of_aggregator, i)
    series = [Series("Cars and batteries", column("stored_kwh"), GREEN)]
    if not history.setup.is_first_release and column("ev_kwh").max() > 0 and column("battery_kwh").max() > 0:
        series += [
            Series("Cars", column("ev_kwh"), BLUE, "dash"),
            Series("Batteries", column("battery_kwh"), ORANGE, "dot"),
        ]
    lead = "" if column("stored_kwh").any() else "This aggregator has stored nothing."
    title = "Stored energy, at the end of each step"
    return Chart("own_stored", title, history.time_axis, "Energy (kWh)", series, lead=lead)


def _envelope_rows(history: History, i: int, step: int) -> Iterator[tuple[str, str]]:
    def at(name: str) -> str:
        return figure(history.of_aggregator(i, name)[step])

    if history.setup.is_first_release:
        allowed = f"{at('envelope_min_kw')} to {at('envelope_max_kw')} kW"
        must_buy = history.of_aggregator(i, "must_buy_limit")[step]
        yield "Envelope, at 0 kvar", "allows no power: it must buy network capacity" if must_buy else allowed
        return
    yield "Power limits", f"{at('export_limit_kw')} kW of export, {at('import_limit_kw')} kW of import"
    if history.context.traits.has_prices:
        lowest_kw, highest_kw = _allowed_kw(history, i)
        allowed = f"{figure(lowest_kw[step])} to {figure(highest_kw[step])} kW"
        yield "Envelope at its kvar", "allows no power" if np.isnan(highest_kw[step]) else allowed
    yield "Inside its envelope", "yes" if history.of_aggregator(i, "inside_envelope")[step] else "no"


def _allowed_kw(history: History, i: int) -> tuple[Floats, Floats]:
    """[steps] each: the lowest and highest p that the envelope allowed at the q that it had. NaN where it had none."""
    lowest_kw, highest_kw = (history.of_aggregator(i, name) for name in ("allowed_min_kw", "allowed_max_kw"))
    is_empty = (lowest_kw > highest_kw) & ~history.of_aggregator(i, "inside_envelope")
    return np.where(is_empty, np.nan, lowest_kw), np.where(is_empty, np.nan, highest_kw)


def _limit_trades(history: History, step: int, i: int) -> Table:
    title = f"Network capacity bought and sold at {history.time_axis.names[step]}"
    now = history.column("limits", "step") == step
    settled = history.round(step) if now.any() else None
    if settled is None or settled.shares is None:
        return Table("limit_trades", title, (), [], lead="No limit binds in this step, so capacity has no price.")
    window, price_c = settled.window, settled.prices.limit_c[:, 0]
    priced = np.flatnonzero(price_c)
    traded = settled.dispatch.p_kw[:, 0], settled.traded.q_kvar[:, 0]
    sold = limit_sold(window, 0, settled.shares, *traded, priced)[i]
    rows = []
    own_per_kw = np.abs(window.network.sensitivities(priced)[0][:, window.point[i]])
    for at, amount, per_kw, unit in zip(priced, sold, own_per_kw, history.column("limits", "unit")[now], strict=True):
        rows.append(
            (
                f"{'Sold' if amount > 0 else 'Bought'} a share of {limit_in_words(window.network.constraints[at])}",
                f"{abs(amount):.4g} {unit.replace('^2', '²')}",
                figure(abs(amount) / per_kw) if per_kw else "none",
                figure(amount * price_c[at]),
            )
        )
    lead = (
        "An aggregator sells what it leaves unused of its share of a binding limit, and buys what it uses beyond it. "
        "Voltage limits are on the squared voltage. The equivalent is the aggregator's own power that uses as much."
    )
    columns = "Trade", "Amount", "Equivalent (kW)", "Earned (c)"
    return Table("limit_trades", title, columns, rows, 1, lead, wide=True)
