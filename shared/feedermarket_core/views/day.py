"""The Overview: a run's summary, the figures of one step, and charts over time."""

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
from feedermarket_core.views.voltage_unit import LIMITS_NAME, voltage_unit

_MOST_LIMITS = 5
_ROWS_PER_CHART = 9  # of a table that is as high as a chart
_LIMITS_AT_ONCE = 200  # whose sensitivities are held in memory


def day(history: History, choice: Choice) -> Iterator[Block]:
    summary = history.summary()
    yield from remarks(summary["warnings"], "warning")
    title = "The whole run"
    if history.steps < history.setup.steps:
        title = f"The first {words.counted(history.steps, 'round')}"
    figures = [line for section in words.sections(summary, history.folder) for line in section.lines]
    height = max(round(len(figures) / _ROWS_PER_CHART), 1)
    yield Table("summary", title, (), figures, lead=words.opening(summary, history.folder), height=height)
    yield _voltages(history)
    has_prices = history.context.traits.has_prices
    if has_prices:
        yield _prices(history, "energy_c_per_kwh", "Energy price", "c/kWh")
    if _has_two_prices(history):
        yield _paid_prices(history)
    yield _now(history, choice.step)
    if not history.setup.is_first_release:
        yield _load(history)
        yield _solar(history)
        yield account_table(history)
    if has_prices:
        yield _prices(history, "reactive_c_per_kvarh", "Reactive price", "c/kvarh")
        yield _limit_prices(history)
    if history.setup.has_phases:
        yield from phases.unbalance(history)
        yield from phases.controls(history, choice.step)
    yield _power(history)
    stored = Series("Cars and batteries", history.column("totals", "stored_kwh"), GREEN)
    yield Chart("stored", "Stored energy, at the end of each step", history.time_axis, "Energy (kWh)", [stored])
    if history.setup.physical_storage:
        yield _storage_use(history)
    if has_prices:
        yield _plans(history, choice.step)
    yield from words.folded_notes(summary)


def _now(history: History, step: int) -> Table:
    def at(table: str, name: str, digits: int = 2) -> str:
        return figure(history.column(table, name)[step], digits)

    rows = []
    if history.context.traits.has_prices:
        binding = words.limit_labels([history.network.constraints[at] for at in history.priced(step)[0]])
        rows = [
            ("Energy price", f"{at('prices', 'energy_c_per_kwh')} c/kWh at the root"),
            ("Reactive price", f"{at('prices', 'reactive_c_per_kvarh')} c/kvarh at the root"),
            ("Binding limits", words.listed(binding) or "none"),
            ("Energy traded", f"{at('totals', 'traded_kwh', 1)} kWh"),
        ]
    if _has_two_prices(history) and not history.setup.is_first_release:
        rows += [
            ("Import price", f"{at('prices', 'import_c_per_kwh')} c/kWh"),
            ("Export price", f"{at('prices', 'export_c_per_kwh')} c/kWh"),
        ]
    unit = voltage_unit(history.setup)
    lowest, highest = (figure(unit.per_pu * v_pu[step], unit.digits) for v_pu in _extreme_voltages_pu(history))
    rows.append(("AC voltage", f"{lowest} to {highest} {unit.name}"))
    if not history.setup.is_first_release:
        rows.append(
            ("Solar", f"{at('totals', 'solar_kwh', 1)} of {at('totals', 'solar_available_kwh', 1)} kWh available")
        )
    if history.setup.upstream:
        import_kw = history.column("prices", "upstream_kw")[step]
        rows.append(("Upstream grid", f"{figure(abs(import_kw), 1)} kW of {'export' if import_kw < 0 else 'import'}"))
    rows += [
        ("Energy in storage", f"{at('totals', 'stored_kwh', 1)} kWh"),
        ("Spilled (unused)", f"{at('totals', 'spill_kwh', 1)} kWh"),
        ("Load shed", f"{at('totals', 'shed_kwh', 1)} kWh"),
    ]
    return Table("now", f"The step at {history.time_axis.names[step]}", (), rows)


def _prices(history: History, column: str, title: str, unit: str) -> Chart:
    has_phases = history.setup.has_phases
    local = history.by_step("connections" if has_phases else "nodes", column)
    name = f"Range over all {'customers' if has_phases else 'nodes'}"
    if has_phases and column == "energy_c_per_kwh" and _has_two_prices(history):
        name += ", with network charges"
    series = [
        Series(name, local.max(axis=1), SKY, "band", local.min(axis=1)),
        Series("At the root (feeder head)", history.column("prices", column), BLUE),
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
    title = "Import and export prices at the root" if history.context.traits.has_prices else "The upstream tariff"
    if setup.network_charges:
        title += ", with network charges"
    return Chart("tariff", title, history.time_axis, "Price (c/kWh)", series)


def _load(history: History) -> Chart:
    hours = history.setup.step_hours
    series = [
        Series("Homes' load", history.column("totals", "load_kwh") / hours, BLUE),
        Series("Homes' solar", history.column("totals", "home_solar_kwh") / hours, ORANGE, "dash"),
        Series("Import at the root (AC)", history.column("prices", "root_kw"), BLACK),
    ]
    return Chart("load", "Load, solar and the feeder's net import", history.time_axis, "Power (kW)", series)


def _solar(history: History) -> Chart:
    def power_kw(name: str) -> Floats:
        return np.asarray(history.column("totals", f"{name}_kwh") / history.setup.step_hours)

    return solar_chart("solar", "Solar output and curtailment", history.time_axis, power_kw)


def _extreme_voltages_pu(history: History) -> tuple[Floats, Floats]:
    """[steps] each: the lowest and the highest AC voltage to which the limits apply."""
    prefix = "v_customer" if history.setup.has_phases else "v_ac"
    return history.column("metrics", f"{prefix}_min_pu"), history.column("metrics", f"{prefix}_max_pu")


def _voltages(history: History) -> Chart:
    unit, feeder = voltage_unit(history.setup), history.setup.feeder
    lowest, highest = (unit.per_pu * v_pu for v_pu in _extreme_voltages_pu(history))
    series = [Series("Highest (AC)", highest, RED), Series("Lowest (AC)", lowest, BLUE, "dash")]
    if history.setup.has_phases:
        title, levels = "Customers' voltages", unit.levels(phases.band_levels(history))
    else:
        title, levels = "Node voltages", [feeder.v_min_pu, feeder.v_max_pu]
        linear = history.by_step("voltages", "v_pu")
        series.insert(0, Series("Linear model", linear.max(axis=1), SKY, "band", linear.min(axis=1)))
    label = f"Voltage ({unit.name})"
    return Chart("voltages", title, history.time_axis, label, series, levels, levels_name=LIMITS_NAME)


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
    shown, rest = order[:_MOST_LIMITS], order[_MOST_LIMITS:]
    labels = words.limit_labels([network.constraints[at] for at in priced[shown]])
    series = [
        Series(label[0].upper() + label[1:], effect[at], colour)
        for label, at, colour in zip(labels, shown, PALETTE, strict=False)
    ]
    if len(rest):
        series.append(Series(f"Highest of {len(rest)} more", effect[rest].max(axis=0), GREY, "dot"))
    series = series or [Series("No limit binds in any step", np.zeros(history.steps), GREY)]
    place = "customer" if history.setup.has_phases else "node"
    lead = f"How far each binding limit moves the energy price, at the {place} that it affects most."
    title = "Congestion prices"
    return Chart("limit_prices", title, history.time_axis, "Price (c/kWh)", series, names_its_line=True, lead=lead)


def _power(history: History) -> Chart:
    hours = history.setup.step_hours
    shown: list[tuple[str, str, str, Style]] = [
        ("Spilled (unused)", "spill_kwh", ORANGE, "dash"),
        ("Load shed", "shed_kwh", RED, "dot"),
    ]
    title = "Spilled power and load shedding"
    if history.context.traits.has_prices:
        shown, title = (
            [("Traded", "traded_kwh", BLUE, "solid"), *shown],
            "Traded power, spilled power and load shedding",
        )
    series = [Series(name, history.column("totals", key) / hours, colour, style) for name, key, colour, style in shown]
    if history.setup.upstream:
        series.append(Series("Net import", history.column("prices", "upstream_kw"), BLACK))
    return Chart("power", title, history.time_axis, "Power (kW)", series)


def _storage_use(history: History) -> Chart:
    columns = {"Used for driving": "driven_kwh", "Storage losses": "storage_loss_kwh", "Charge missed": "missed_kwh"}
    series = [
        Series(name, history.column("totals", key), colour)
        for (name, key), colour in zip(columns.items(), (BLUE, ORANGE, RED), strict=True)
    ]
    title = "Cars' driving, storage losses and missed charge"
    lead = "Missed charge is what cars lacked for their trips, and bought on the road."
    return Chart("storage_use", title, history.time_axis, "Energy per step (kWh)", series, lead=lead)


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
        Series("Final price", history.column("prices", "energy_c_per_kwh"), BLUE),
        Series(f"Planned at {history.time_axis.names[step]}", plan, PURPLE, "dash"),
    ]
    lead = "Each round plans prices for the steps ahead, and only that of its first step is final."
    return Chart("plans", "Planned and final energy prices", history.time_axis, "Price (c/kWh)", series, lead=lead)
