"""One aggregator: its envelope, what it did, the limit that it traded, and its bill."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from feedermarket_core.market.settlement import limit_sold
from feedermarket_core.views.blocks import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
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

PRODUCTS = {"Energy": "energy_income_c", "Reactive power": "reactive_income_c", "Limits": "limit_income_c"}


def aggregator(history: History, choice: Choice) -> Iterator[Block]:
    setup, step, axis = history.setup, choice.step, history.time_axis
    i = setup.index_of(choice.aggregator) if choice.aggregator else 0
    column = partial(history.of_aggregator, i)

    def at(name: str) -> str:
        return figure(column(name)[step])

    envelope = f"{at('envelope_min_kw')} to {at('envelope_max_kw')} kW"
    rows = [
        ("Envelope, at q = 0", "allows no power: it must buy limit" if column("must_buy_limit")[step] else envelope),
        ("Solar less load", f"{at('net_supply_kw')} kW"),
        ("Sold", f"{at('p_kw')} kW and {at('q_kvar')} kvar"),
        ("Charged", f"{at('storage_kw')} kW, to {at('stored_kwh')} kWh"),
        ("Spilled, and shed", f"{at('spill_kw')} kW and {at('shed_kw')} kW"),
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

    income_c = np.array([column(name) for name in PRODUCTS.values()])
    bill = zip([*PRODUCTS, "Total"], adding_up(income_c[:, step], 2), adding_up(income_c.sum(axis=1), 2), strict=True)
    yield Table("bill", "Its bill: earnings are positive", ("Product", "This step (c)", "All steps (c)"), list(bill), 1)
    series = [
        Series("Envelope", column("envelope_max_kw"), GREY, "band", column("envelope_min_kw")),
        Series("Sold", column("p_kw"), BLUE),
        Series("Solar less load", column("net_supply_kw"), ORANGE, "dash"),
        Series("Charged", column("storage_kw"), GREEN, "dot"),
    ]
    yield Chart("own_power", "Power against the envelope (a gap: must buy limit)", axis, "Power (kW)", series)
    earned = zip(PRODUCTS, income_c.cumsum(axis=1), (BLUE, ORANGE, RED), strict=True)
    yield Chart("own_income", "Earnings so far", axis, "Earned (c)", [Series(*product) for product in earned])
    yield _limit_trades(history, step, i)
    stored = Series("Cars and batteries", column("stored_kwh"), GREEN)
    yield Chart("own_stored", "Stored energy, at the end of each step", axis, "Energy (kWh)", [stored])


def _limit_trades(history: History, step: int, i: int) -> Table:
    title = "Limit bought and sold in this step"
    now = history.column("limits", "step") == step
    settled = history.round(step) if now.any() else None
    if settled is None or settled.shares is None:
        return Table("limit_trades", title, (), [], lead="No limit has a price, so no money moves for any.")
    window, price_c = settled.window, settled.prices.limit_c[:, 0]
    priced = np.flatnonzero(price_c)
    traded = settled.dispatch.p_kw[:, 0], settled.dispatch.q_kvar[:, 0]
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
