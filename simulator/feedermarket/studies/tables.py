"""The tables of a comparison. Each variant is set against its baseline: the first that finished with its seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from feedermarket.studies.end_effect import EndEffects
from feedermarket.studies.gains import aggregator_gains, total_gains
from feedermarket.studies.measures import Measured
from feedermarket.studies.ranking import overall_ranks, ranks
from feedermarket.studies.run_figures import run_figures
from feedermarket.studies.variants import Variant
from feedermarket_core.record.by_home import QUANTILES

MEAN_PRICE = "the first variant's mean price"

_OVER_SEEDS = ("saving_c", "benefit_c", "saving_dollars_per_home_day", "retailer_gain_c", "network_gain_c", "gain_c")
# These columns come first, and are there even if no variant has a value for them.
_LEADING = (
    "saving_c",
    "benefit_c",
    "rank",
    "losers_by_benefit",
    "breach_hours",
    "breach_pu",
    "breach_overload_percent",
    "unsolved_steps",
    "saving_dollars_per_home_day",
    "retailer_dollars_per_home_day",
    "network_dollars_per_home_day",
    "retailer_gain_c",
    "network_gain_c",
    "saving_percent_of_bills",
    *(f"saving_{name}_dollars_per_home_day" for name in QUANTILES),
    "stored_c_per_kwh",
    "stored_saving_c",
    "end_effect_c",
    "tied_by_the_end",
    "welfare_c",
    "gain_c",
    "gain_percent",
    "spill_kwh",
    "shed_kwh",
    "bills_c",
    "violation_steps",
)


@dataclass(frozen=True)
class Tables:
    """A comparison in numbers."""

    variants: Sequence[Variant]
    runs: dict[int, Measured]  # of the variants that finished, by their rows
    baselines: dict[int, int]  # the row of each one's baseline
    table: pd.DataFrame  # comparison.csv
    gains: pd.DataFrame  # gains.csv
    seeds: pd.DataFrame  # seeds.csv
    price_source: str  # in words, where the price of stored energy comes from

    @property
    def done(self) -> pd.DataFrame:
        """The rows of the variants that finished."""
        return self.table.loc[list(self.runs)]


def tabulate(variants: Sequence[Variant], failed: set[Path], out: Path, stored_c_per_kwh: float | None) -> Tables:
    runs = {at: Measured.of(variant) for at, variant in enumerate(variants) if variant.path not in failed}
    first_of_seed: dict[int, int] = {}
    baselines = {at: first_of_seed.setdefault(run.variant.scenario.seed, at) for at, run in runs.items()}
    price, price_source = _stored_price(stored_c_per_kwh, list(runs.values()))
    end_effects = EndEffects.of(runs, len(variants), price)

    rows, gains = [_names(variant, at in runs) for at, variant in enumerate(variants)], []
    for at, run in runs.items():
        baseline = runs[baselines[at]]
        own = aggregator_gains(run, baseline, price)
        own.insert(0, "variant", run.variant.label)
        gains.append(own)
        rows[at] |= run_figures(run) | total_gains(run, baseline, own, price) | {"stored_c_per_kwh": price}
        if "benefit_c" in rows[at]:
            rows[at]["end_effect_c"] = end_effects.larger_c(at, baselines[at])
    _set_against_foresight(variants, rows)

    table = _ranked(pd.DataFrame(rows), variants, end_effects)
    table["run"] = [variant.path.relative_to(out).as_posix() for variant in variants]
    by_aggregator = pd.concat(gains, ignore_index=True) if gains else pd.DataFrame(columns=["variant"])
    seeds = _over_seeds(table, variants, baselines)
    return Tables(variants, runs, baselines, table, by_aggregator, seeds, price_source)


def _stored_price(stated: float | None, runs: Sequence[Measured]) -> tuple[float, str]:
    """The one price of stored energy for all variants, and where it comes from."""
    if stated is not None or not runs:
        return stated or 0.0, "as you stated"
    if (own := runs[0].variant.scenario.fleet.stored_c_per_kwh) is not None:
        return own, "the first variant's fleet.stored_c_per_kwh"
    return runs[0].summary["energy_c_per_kwh"]["mean"], MEAN_PRICE


def _names(variant: Variant, is_done: bool) -> dict[str, Any]:
    design = {"design": variant.design} if variant.design else {}
    return {"variant": variant.label, **design, **variant.changes, "status": "complete" if is_done else "failed"}


def _ranked(table: pd.DataFrame, variants: Sequence[Variant], end_effects: EndEffects) -> pd.DataFrame:
    """The table with its columns in order, and its ranks."""
    keys = list(dict.fromkeys(key for variant in variants for key in variant.changes))
    named = ["variant", "design"] if "design" in table else ["variant"]
    table = table.reindex(columns=list(dict.fromkeys([*named, *keys, "status", *_LEADING, *table.columns])))
    seeds = [variant.scenario.seed for variant in variants]
    is_private = [variant.scenario.design().traits.is_private for variant in variants]
    overall = overall_ranks(table.assign(is_private=is_private), seeds, end_effects)
    table = table.assign(**{key: _as_numbers(table[key]) for key in keys}, **overall)
    table["losers_by_benefit"] = table.losers_by_benefit.astype("Int64")
    return table.join(ranks(table.assign(welfare_c=table.welfare_c.where(table.gain_c.notna())), seeds))


def _as_numbers(texts: pd.Series) -> pd.Series:
    """The column as numbers, if all of it is numeric. As text, a negative number would be taken for a formula."""
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers if numbers.count() == texts.count() else texts


def _set_against_foresight(variants: Sequence[Variant], rows: Sequence[dict[str, Any]]) -> None:
    """Adds the welfare lost to forecasts, for each variant that has a twin with perfect foresight."""
    done = [
        (variant.scenario.model_dump_json(exclude={"forecast"}), variant.scenario.forecast.method == "perfect", row)
        for variant, row in zip(variants, rows, strict=True)
        if "welfare_c" in row
    ]
    best_c = {rest: row["welfare_c"] for rest, perfect, row in done if perfect}
    for rest, perfect, row in done:
        if rest in best_c and not perfect:
            row["lost_to_forecast_c"] = best_c[rest] - row["welfare_c"]


def _over_seeds(table: pd.DataFrame, variants: Sequence[Variant], baselines: dict[int, int]) -> pd.DataFrame:
    """A row for the variants that differ only in their seed, with each gain's mean and range.

    A seed is left out if its baseline is not the earliest of all baselines, since its gains are against another.
    """
    labels = pd.Series([variant.label_without_seed for variant in variants], name="variant")
    order, _ = labels.factorize()
    earliest = min((order[at] for at in baselines.values()), default=0)
    counted = [at for at, baseline in baselines.items() if order[baseline] == earliest]
    kinds = table.loc[counted].reindex(table.index).groupby(labels, sort=False)
    columns = {
        "seeds": kinds.gain_c.count(),
        "seeds_with_breach": kinds.breach_hours.agg(lambda hours: (hours > 0).sum()),
        "seeds_unsolved": kinds.unsolved_steps.agg(lambda steps: (steps > 0).sum()),
    }
    for name in _OVER_SEEDS:
        columns |= {f"{figure}_{name}": kinds[name].agg(figure) for figure in ("mean", "min", "max")}
    return pd.DataFrame(columns).reset_index()
