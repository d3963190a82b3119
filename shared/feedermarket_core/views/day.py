"""The run at a glance."""

from collections.abc import Iterator

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.views import phases, words
from feedermarket_core.views.account import account_table
from feedermarket_core.views.blocks import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALETTE,
    PURPLE,
    RED,
    SKY,
    Block,
    Chart,
    Series,
    Style,
    Table,
    figure,
    remarks,
)
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.solar import solar_chart

_MOST_LIMITS = 6
_LIMITS_AT_ONCE = 200  # whose sensitivities are held in memory


def day(history: History, choice: Choice) -> Iterator[Block]:
    summary = history.summary()
    yield from remarks(summary["warnings"], "warning")
    title = "The run" if history.steps == history.setup.steps else f"The first {words.counted(history.steps, 'round')}"
    figures = [line for section in words.sections(summary, history.folder) for line in section.lines]
    yield Table("summary", title, (), figures)
    yield _now(history, choice.step)
    has_prices = history.context.traits.has_prices
    if not history.setup.is_first_release:
        yield account_table(history)
    if has_prices:
        yield _prices(history, "energy_c_per_kwh", "Energy price", "c/kWh")
    if _has_two_prices(history):
        yield _paid_prices(history)
    yield _voltages(history)
    if not history.setup.is_first_release:
        yield _solar(history)
    if has_prices:
        yield _prices(history, "reactive_c_per_kvarh", "Reactive price", "c/kvarh")
        yield _limit_prices(history)
    if history.setup.has_phases:
        yield from phases.unbalance(history)
        yield from phases.controls(history, choice.step)
    yield _power(history)
    if not history.setup.is_first_release:
        yield _load(history)
    stored = Series("Cars and batteries", history.column("totals", "stored_kwh"), GREEN)
    yield Chart("stored", "Stored energy, at the end of each step", history.time_axis, "Energy (kWh)", [stored])
    if history.setup.physical_storage:
        yield _storage_use(history)
    if has_prices:
        yield _plans(history, choice.step)
    yield from remarks(summary["notes"], "note")


def _now(history: History, step: int) -> Table:
    def at(table: str, name: str, digits: int = 2) -> str:
        return figure(history.column(table, name)[step], digits)

    priced = history.column("limits", "limit")[history.column("limits", "step") == step]
    lowest, highest = _voltage_columns(history)
    rows = []
    if history.context.traits.has_prices:
        rows = [
            ("Energy price", f"{at('prices', 'energy_c_per_kwh')} c/kWh"),
            ("Reactive price", f"{at('prices', 'reactive_c_per_kvarh')} c/kvarh"),
            ("Limits priced", words.listed(list(priced)) or "none"),
            ("Energy traded", f"{at('totals', 'traded_kwh', 1)} kWh"),
        ]
    if _has_two_prices(history) and not history.setup.is_first_release:
        rows += [
            ("Price of buying", f"{at('prices', 'import_c_per_kwh')} c/kWh"),
            ("Price of selling", f"{at('prices', 'export_c_per_kwh')} c/kWh"),
        ]
    rows.append(("AC voltage", f"{at('metrics', lowest, 4)} to {at('metrics', highest, 4)} pu"))
    if not history.setup.is_first_release:
        rows.append(
            ("Solar", f"{at('totals', 'solar_kwh', 1)} of {at('totals', 'solar_available_kwh', 1)} kWh available")
        )
    if history.setup.upstream:
        rows.append(("From upstream", f"{at('prices', 'upstream_kw', 1)} kW"))
    rows += [
        ("Stored", f"{at('totals', 'stored_kwh', 1)} kWh"),
        ("Spilled", f"{at('totals', 'spill_kwh', 1)} kWh"),
        ("Load shed", f"{at('totals', 'shed_kwh', 1)} kWh"),
    ]
    return Table("now", f"At {history.time_axis.names[step]}", (), rows)


def _prices(history: History, column: str, title: str, unit: str) -> Chart:
    places = "connections" if history.setup.has_phases else "nodes"
    nodal = history.by_step(places, column)
    net_of = "limits"
    if history.setup.has_phases and column == "energy_c_per_kwh" and _has_two_prices(history):
        net_of = "limits and network charges"
    series = [
        Series(f"Range over the {places}, net of {net_of}", nodal.max(axis=1), SKY, "band", nodal.min(axis=1)),
        Series("At the root", history.column("prices", column), BLUE),
    ]
    return Chart(title.lower().replace(" ", "_"), title, history.time_axis, f"Price ({unit})", series)


def _has_two_prices(history: History) -> bool:
    """Whether homes buy at one price and sell at another: at the tariff, or with network charges of their own."""
    rates = history.setup.network_charges
    if not history.context.traits.has_prices:
        return history.setup.upstream is not None
    return rates is not None and any([*rates.local_import_c_per_kwh, *rates.local_export_c_per_kwh])


def _paid_prices(history: History) -> Chart:
    setup, series = history.setup, []
    for name, key, colour in (("Import", "import_c_per_kwh", BLUE), ("Export", "export_c_per_kwh", ORANGE)):
        prices = getattr(setup.upstream, key) if setup.is_first_release else history.column("prices", key)
        series.append(Series(name, np.array(prices[: history.steps]), colour))
    title = "What a home at the root pays and gets" if history.context.traits.has_prices else "The upstream tariff"
    if setup.network_charges:
        title += ", with network charges"
    return Chart("tariff", title, history.time_axis, "Price (c/kWh)", series)


def _load(history: History) -> Chart:
    hours = history.setup.step_hours
    series = [
        Series("Homes' load", history.column("totals", "load_kwh") / hours, BLUE),
        Series("Homes' solar", history.column("totals", "home_solar_kwh") / hours, ORANGE, "dash"),
        Series("Into the feeder, in AC", history.column("prices", "root_kw"), BLACK),
    ]
    return Chart("load", "Load, solar and the flow at the root", history.time_axis, "Power (kW)", series)


def _solar(history: History) -> Chart:
    def power_kw(name: str) -> Floats:
        return np.asarray(history.column("totals", f"{name}_kwh") / history.setup.step_hours)

    return solar_chart("solar", "All solar, and what curtailed it", history.time_axis, power_kw)


def _voltage_columns(history: History) -> tuple[str, str]:
    """The columns of `metrics` with the lowest and the highest AC voltage to which the band applies."""
    return ("v_customer_min_pu", "v_customer_max_pu") if history.setup.has_phases else ("v_ac_min_pu", "v_ac_max_pu")


def _voltages(history: History) -> Chart:
    lowest, highest = (history.column("metrics", name) for name in _voltage_columns(history))
    series = [Series("AC, highest", highest, RED), Series("AC, lowest", lowest, BLUE, "dash")]
    if history.setup.has_phases:
        title = "Customers' voltages against their stated band"
        return Chart("voltages", title, history.time_axis, "Voltage (pu)", series, phases.band_levels(history))
    linear, feeder = history.by_step("voltages", "v_pu"), history.setup.feeder
    series.insert(0, Series("Linear model, all nodes", linear.max(axis=1), SKY, "band", linear.min(axis=1)))
    band = feeder.v_min_pu, feeder.v_max_pu
    return Chart("voltages", "Voltages against their band", history.time_axis, "Voltage (pu)", series, band)


def _limit_prices(history: History) -> Chart:
    """The constraints' prices over time. Their units differ, so each is shown as its effect on a kWh's price."""
    step, name, price_c = (history.column("limits", key) for key in ("step", "limit", "price_c_per_unit"))
    network = history.network
    names, name_index = np.unique(name.astype(str), return_inverse=True)
    priced = np.array([network.constraint_index[name] for name in names], np.int64)
    blocks = np.array_split(priced, 1 + len(priced) // _LIMITS_AT_ONCE)
    per_kw = np.concatenate([np.abs(network.sensitivities(block)[0]).max(axis=1) for block in blocks])
    effect = np.zeros((len(names), history.steps))
    effect[name_index, step] = price_c * per_kw[name_index] / history.setup.step_hours
    order = np.argsort(-effect.sum(axis=1), kind="stable")
    series = [
        Series(str(names[constraint]), effect[constraint], PALETTE[at])
        for at, constraint in enumerate(order[:_MOST_LIMITS])
    ]
    rest = order[_MOST_LIMITS:]
    if len(rest):
        series.append(Series(f"The dearest of {len(rest)} more", effect[rest].max(axis=0), GREY, "dot"))
    series = series or [Series("No limit was priced", np.zeros(history.steps), GREY)]
    title = f"Limit prices, at the {'connection' if history.setup.has_phases else 'node'} that each affects most"
    return Chart("limit_prices", title, history.time_axis, "Price (c/kWh)", series)


def _power(history: History) -> Chart:
    hours = history.setup.step_hours
    shown: list[tuple[str, str, str, Style]] = [
        ("Spilled", "spill_kwh", ORANGE, "dash"),
        ("Shed", "shed_kwh", RED, "dot"),
    ]
    title = "Spill and shedding"
    if history.context.traits.has_prices:
        shown, title = [("Traded", "traded_kwh", BLUE, "solid"), *shown], "Trade, spill and shedding"
    series = [Series(name, history.column("totals", key) / hours, colour, style) for name, key, colour, style in shown]
    if history.setup.upstream:
        series.append(Series("From upstream", history.column("prices", "upstream_kw"), BLACK))
    return Chart("power", title, history.time_axis, "Power (kW)", series)


def _storage_use(history: History) -> Chart:
    columns = {"Driven": "driven_kwh", "Lost in storage": "storage_loss_kwh", "Missed": "missed_kwh"}
    series = [
        Series(name, history.column("totals", key), colour)
        for (name, key), colour in zip(columns.items(), (BLUE, ORANGE, RED), strict=True)
    ]
    return Chart("storage_use", "Driving, storage losses and missed charge", history.time_axis, "Energy (kWh)", series)


def _plans(history: History, step: int) -> Chart:
    made, planned, price = (history.column("plans", key) for key in ("step", "planned_step", "energy_c_per_kwh"))
    within = planned < history.setup.steps
    made_now = made == step
    low, high, plan = np.full((3, history.setup.steps), np.nan)
    np.fmin.at(low, planned[within], price[within])
    np.fmax.at(high, planned[within], price[within])
    plan[planned[within & made_now]] = price[within & made_now]
    series = [
        Series("Range of all plans", high, GREY, "band", low),
        Series("Executed", history.column("prices", "energy_c_per_kwh"), BLUE),
        Series(f"Planned at {history.time_axis.names[step]}", plan, PURPLE, "dash"),
    ]
    return Chart("plans", "Planned energy prices, and those that came", history.time_axis, "Price (c/kWh)", series)
