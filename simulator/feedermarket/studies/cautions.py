"""What a reader has to know to weigh a comparison's figures."""

import math
from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from feedermarket.studies import designs
from feedermarket.studies.measures import Measured
from feedermarket.studies.tables import MEAN_PRICE, Tables
from feedermarket_core.scenario.settings.fleet import CHARGE_WEIGHTS
from feedermarket_core.views.blocks import figure
from feedermarket_core.views.words import listed

# The settings that say what homes want, and so what a cent of benefit is.
_PREFERENCES = (
    *(("fleet", name) for name in ("objective", "wear_weight", "weight_spread", *CHARGE_WEIGHTS)),
    ("market", "lost_load_c_per_kwh"),
    ("storage", "missed_c_per_kwh"),
)
_SAME_LOAD_SHARE = 1e-3
_LEAST_PRICE_C_PER_KWH = 0.005  # below it, a price is shown as zero


def warnings(tables: Tables) -> list[str]:
    """The comparison's own warnings, and then those of its runs. Each names the variants that it is about."""
    warned: dict[str, list[str]] = defaultdict(list)  # the variants' labels, by each warning
    for at, run in tables.runs.items():
        for text in _not_alike(run, tables.runs[tables.baselines[at]]):
            warned[text].append(run.variant.label)
    for run in tables.runs.values():
        for text in run.summary["warnings"]:
            warned[text].append(run.variant.label)
    return [f"Warning: {text}" for text in _about_all(tables)] + [
        f"Warning: {text}" if len(labels) == len(tables.variants) else f"Warning, with {listed(labels)}: {text}"
        for text, labels in warned.items()
    ]


def _about_all(tables: Tables) -> Iterator[str]:
    done = tables.done
    if tied := list(done.variant[done.tied_by_the_end]):
        yield (
            f"What is left in storage at the end would decide the order of {listed(tied)}, so they tie with each rival "
            "for which it would (end_effect_c). Count more days, or set time.shrinking = true. Where homes minimise "
            "their bills, also set fleet.stored_c_per_kwh."
        )
    for at in sorted(set(tables.baselines.values())):
        baseline = tables.variants[at]
        if baseline.label_without_seed != tables.variants[0].label_without_seed:
            yield (
                f"The first variant has no finished run with seed {baseline.scenario.seed}, so the gains with that "
                f"seed are against {baseline.label}. A mean over seeds takes only those with one and the same baseline."
            )
        if done.unsolved_steps[at]:
            yield f"Gains are against {done.variant[at]}, which the real feeder could not carry. Put another first."
    if tables.price_source == MEAN_PRICE and _stored_energy_differs(tables):
        if done.stored_c_per_kwh.iloc[0] < _LEAST_PRICE_C_PER_KWH:
            yield (
                "The first variant's mean price is not above zero, as on an island with no market, so no saving "
                "credits energy that is left in storage. State a price with --stored-price."
            )
        elif done.shed_kwh.iloc[0].round(1):
            yield (
                "The first variant sheds load, so its mean price may be far from what stored energy is usually worth. "
                "State a price with --stored-price."
            )


def _stored_energy_differs(tables: Tables) -> bool:
    """Whether any saving depends on the price of stored energy."""
    change_kwh = {at: float(run.stored_change_kwh.sum()) for at, run in tables.runs.items()}
    return any(round(change_kwh[at] - change_kwh[baseline], 1) for at, baseline in tables.baselines.items())


def _not_alike(run: Measured, baseline: Measured) -> Iterator[str]:
    if run.span != baseline.span:
        yield (
            f"It has no gain and no rank, since it counts {_span(run)} and the first variant {_span(baseline)}. "
            "To vary the step, give the lengths as time.hours and time.warm_up_hours."
        )
        return
    ours, theirs = run.variant.scenario.time, baseline.variant.scenario.time
    only_the_step_differs = ours.step_minutes != theirs.step_minutes and ours.horizon == theirs.horizon
    if only_the_step_differs and _window_hours(run) != _window_hours(baseline):
        yield (
            f"Its homes plan {_window_hours(run):g} h ahead and the first variant's {_window_hours(baseline):g} h, "
            "since time.horizon counts steps. time.horizon_hours keeps that the same."
        )
    if run.homes != baseline.homes:
        yield (
            "It has no saving, benefit or rank, since its aggregators or their numbers of homes are not those of the "
            "first variant. gains.csv has the aggregators that both have."
        )
    else:
        yield from _other_causes_of_gain(run, baseline)


def _other_causes_of_gain(run: Measured, baseline: Measured) -> Iterator[str]:
    """Differences other than the rules or the equipment, which would also show up as a gain."""
    if set(run.setup.guests) != set(baseline.setup.guests):
        yield (
            "Its custom participants are not those of the first variant. What they pay and gain is in its totals, but "
            "not in the dollars that a home saves. gains.csv has them apart."
        )
    ours_kwh, theirs_kwh = (each.summary["energy"]["load_kwh"] for each in (run, baseline))
    if None not in (ours_kwh, theirs_kwh) and not math.isclose(ours_kwh, theirs_kwh, rel_tol=_SAME_LOAD_SHARE):
        yield (
            "Its homes' load is not the first variant's (load_kwh). Using energy has no utility, so less load counts "
            "as a saving and a benefit."
        )
    if _setting(run, "fleet", "initial_charge") != _setting(baseline, "fleet", "initial_charge"):
        yield (
            "Its storages start with another charge than the first variant's. Each benefit counts from its own idle "
            "storage, so the benefit and the rank do not say what the starting charge is worth."
        )
    changed = [".".join(key) for key in _PREFERENCES if _setting(run, *key) != _setting(baseline, *key)]
    if _wanted_charge(run) != _wanted_charge(baseline) and "fleet.objective" not in changed:
        changed.append("the top of fleet.charge_band")
    if changed:
        yield (
            f"Its homes want something other than the first variant's ({', '.join(changed)}), so the benefit and the "
            "rank set two different utilities against each other."
        )


def _wanted_charge(run: Measured) -> float | None:
    fleet = run.variant.scenario.fleet
    return fleet.charge_band[1] if fleet.objective == "paper" else None


def _window_hours(run: Measured) -> float:
    return run.setup.window_steps(0) * run.setup.step_hours


def _setting(run: Measured, section: str, name: str) -> object:
    return getattr(getattr(run.variant.scenario, section), name)


def _span(run: Measured) -> str:
    start = run.setup.timeline.time_of(run.setup.counted_steps.start)
    return f"{run.summary['hours']:g} h from {start:%Y-%m-%d %H:%M %Z}"


def notes(tables: Tables) -> list[str]:
    done = tables.done
    if done.empty:
        return []
    found = [_on_the_measures(tables)]
    if (hours := done.hours.iloc[0]) % 24:
        found.append(f"Figures for a day are scaled from {hours:g} h, and so are not those of a whole day.")
    if "lost_to_forecast_c" in done:
        found += (
            f"With {row.variant}, the welfare lost against perfect foresight is {figure(row.lost_to_forecast_c)} c."
            for row in done.dropna(subset="lost_to_forecast_c").itertuples()
        )
    if effect_c := _largest_c(done.end_effect_c):
        found.append(
            f"Valuing what is left in storage as the homes did in their last window would move a benefit by up to "
            f"{effect_c:,.0f} c (end_effect_c). With time.shrinking = true, no window reaches past the end."
        )
    return found + list(designs.notes([(each.design, each.scenario) for each in tables.variants if each.design]))


def _on_the_measures(tables: Tables) -> str:
    text = (
        "A saving is money: lower bills, less lost load and missed charge, and stored energy at "
        f"{figure(tables.done.stored_c_per_kwh.iloc[0])} c/kWh, {tables.price_source}."
    )
    if stored_c := _largest_c(tables.done.stored_saving_c):
        text += f" Stored energy makes up to {stored_c:,.0f} c of one."
    return text + " A benefit is income plus utility. Ranks go by safety, and then by benefit."


def _largest_c(money_c: pd.Series) -> float:
    """The largest size in a column, in whole cents."""
    return float(round(money_c.abs().fillna(0).max()))
