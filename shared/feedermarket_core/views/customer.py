"""The Customer view: one customer's export and import limits, power, voltage and curtailed solar."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.record.network_summary import NOTICEABLE_PU
from feedermarket_core.views.blocks import (
    BLACK,
    BLUE,
    GREY,
    RED,
    Block,
    Chart,
    Panel,
    Series,
    Table,
    Text,
    figure,
)
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.solar import CAUSES, solar_chart
from feedermarket_core.views.voltage_unit import LIMITS_NAME
from feedermarket_core.views.words import counted, time_spans

_NOTICEABLE_KWH = 0.05
_LOSSES = tuple(f"{name}_kw" for name in CAUSES)


def customer(history: History, choice: Choice) -> Iterator[Block]:
    if history.setup.is_first_release:
        yield Text("An earlier release made this run, and kept no limits by customer. Run its scenario again.", "note")
        return
    at, reason = (history.customer_named(choice.connection), "") if choice.connection else most_affected(history)
    yield _limits_power_and_voltage(history, at)
    yield _figures(history, at, choice.step, reason)
    if history.of_customer(at, "solar_available_kw").any():
        title = "Solar output and curtailment"
        yield solar_chart(
            "customer_solar", title, history.time_axis, lambda name: history.of_customer(at, f"{name}_kw")
        )


def voltage(history: History, at: int) -> Panel:
    """A customer's AC voltage over time against its stated band: in volts with phases, and else in pu."""
    customers = history.customers
    scale, unit = (1.0, "pu") if customers.base_volts is None else (customers.base_volts[at], "V")
    lowest, highest = (scale * history.of_customer(at, name) for name in ("v_min_pu", "v_max_pu"))
    series = [Series("Voltage", highest, RED)]
    if (lowest < highest).any():
        series = [Series("Voltage, highest phase", highest, RED), Series("Voltage, lowest phase", lowest, RED, "dash")]
    return Panel(f"Voltage ({unit})", series, (scale * customers.band_pu[:, customers.place[at]]).tolist(), LIMITS_NAME)


def most_affected(history: History) -> tuple[int, str]:
    """The index of the most affected customer of those that have an aggregator, and a sentence on why."""
    customers, in_market = history.customers, history.customers.in_market
    outside_pu = customers.outside_pu(*customers.voltages_pu(history.steps, history.column))
    place = customers.place[in_market]
    steps_outside = (outside_pu > NOTICEABLE_PU).sum(axis=0)[place]
    worst_pu = np.fmax.reduce(outside_pu, axis=0, initial=-np.inf)[place]
    if steps_outside.any():
        chosen, reason = np.lexsort((worst_pu, steps_outside))[-1], "was outside its voltage limits for longest"
    elif (lost_kwh := _solar_lost_kwh(history)[in_market]).max() > _NOTICEABLE_KWH:
        chosen, reason = lost_kwh.argmax(), "had the most solar curtailed"
    else:
        chosen, reason = worst_pu.argmax(), "came closest to a voltage limit"
    return int(in_market[chosen]), f"This is the most affected {customers.noun}: it {reason}. "


def _solar_lost_kwh(history: History) -> Floats:
    """[customers]"""
    return np.asarray(history.setup.step_hours * np.sum(list(history.totals("connections", _LOSSES).values()), axis=0))


def _limits_power_and_voltage(history: History, at: int) -> Chart:
    column = partial(history.of_customer, at)
    whole_kw, market_kw = column("p_kw"), column("market_p_kw")
    series = [Series("Power", whole_kw, BLUE)]
    if column("in_market")[0]:
        if np.abs(whole_kw - market_kw).max() > DEVICE_LIMIT_KW:
            series = [
                Series("Power to which the limits apply", market_kw, BLUE),
                Series("With its other load and solar", whole_kw, BLACK, "dot"),
            ]
        series.insert(
            0, Series("Import to export limit", column("export_limit_kw"), GREY, "band", -column("import_limit_kw"))
        )
    shown = "Limits, power and voltage" if column("in_market")[0] else "Power and voltage"
    title = f"{shown} of {history.customers.in_words(at)}"
    return Chart("customer", title, history.time_axis, "Net export (kW)", series, below=voltage(history, at))


def _figures(history: History, at: int, step: int, reason: str) -> Table:
    setup, customers, column = history.setup, history.customers, partial(history.of_customer, at)

    def now(name: str) -> str:
        return figure(column(name)[step])

    def steps_in_words(steps: list[int]) -> str:
        return f"{counted(len(steps), 'step')}: {time_spans(steps, setup)}" if steps else "never"

    time, traits = history.time_axis.names[step], history.context.traits
    rows = [(f"Net export at {time}", f"{now('p_kw')} kW and {now('q_kvar')} kvar")]
    if column("in_market")[0]:
        market_kw = column("market_p_kw")
        if now("market_p_kw") != now("p_kw"):
            rows.append(
                ("Part that the limits cover", f"{now('market_p_kw')} kW. The rest is background load or solar")
            )
        rows.append(
            (f"Limits at {time}", f"{now('export_limit_kw')} kW of export, {now('import_limit_kw')} kW of import")
        )
        beyond_kw = np.maximum(market_kw - column("export_limit_kw"), -market_kw - column("import_limit_kw"))
        rows.append(("Beyond its power limits", steps_in_words(np.flatnonzero(beyond_kw > DEVICE_LIMIT_KW).tolist())))
        if traits.has_limit_market:
            reason += (
                "In this market a home may exceed its power limits, and pays for that where a network limit binds."
            )
    else:
        reason += "It has no aggregator and counts as background load, so it has no limits on its power."
    low_pu, high_pu = customers.band_pu[:, customers.place[at]]
    outside_pu = np.maximum(low_pu - column("v_min_pu"), column("v_max_pu") - high_pu)
    rows.append(("Outside its voltage limits", steps_in_words(np.flatnonzero(outside_pu > NOTICEABLE_PU).tolist())))
    if available_kwh := setup.step_hours * column("solar_available_kw").sum():
        rows.append(("Solar available", f"{figure(available_kwh)} kWh"))
        for name, cause in zip(_LOSSES, CAUSES.values(), strict=True):
            rows.append((f"Cut by {cause}", f"{figure(setup.step_hours * column(name).sum())} kWh"))
    who = customers.in_words(at)
    return Table("customer_figures", who[0].upper() + who[1:], (), rows, lead=reason.strip())
