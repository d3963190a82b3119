"""The differences between finished variants. Each is measured against the first that has its seed."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from feedermarket.reports.page import write_figures, write_page
from feedermarket.studies import designs, network_figures
from feedermarket.studies.ranking import RANKED, ranks
from feedermarket.studies.variants import Variant, label_of
from feedermarket_core.base.files import whole_file
from feedermarket_core.formats.csv import write_csv
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.network_summary import limits_have_effect
from feedermarket_core.record.phase_summary import steps_with_moved_limits
from feedermarket_core.views.blocks import BLUE, PALETTE, Axis, Block, Chart, Series, Table, Text, figure
from feedermarket_core.views.history import History
from feedermarket_core.views.words import counted, listed, printable

_FROM_SUMMARY = (
    "welfare_c",
    "traded_kwh",
    "spill_kwh",
    "shed_kwh",
    "losses_kwh",
    "upstream_cost_c",
    "missed_kwh",
    "loss_cost_c",
)
_SHOWN = {
    "welfare_c": "Welfare (c)",
    "gain_c": "Gain (c)",
    "gain_percent": "Gain (%)",
    "spill_kwh": "Spilled (kWh)",
    "shed_kwh": "Shed (kWh)",
    "bills_c": "Bills (c)",
    "violation_steps": "AC violations (steps)",
}
_RECEDING = (
    "Windows reach past the run's end, so the last rounds plan for time that is not counted, and a better market can "
    "score lower. time.shrinking = true leaves that out."
)
_NOTICEABLE_C = 0.01
_MOST_DRAWN = len(PALETTE)


def write_comparison(variants: Sequence[Variant], errors: Mapping[Path, str], out: Path, figures: bool) -> str:
    """Writes `comparison.csv`, `gains.csv` and the report into `out`, and returns the main figures as text."""
    rows, gains = [], []
    warned: dict[str, list[str]] = defaultdict(list)  # the variants' labels, by each warning
    baselines: dict[int, tuple[dict[str, Any], pd.DataFrame]] = {}  # by seed: its first variant's row and aggregators
    for variant in variants:
        row = {
            "variant": variant.label,
            **({"design": variant.design} if variant.design else {}),
            **variant.changes,
            "status": "failed" if variant.path in errors else "complete",
        }
        rows.append(row)
        if variant.path not in errors:
            history = History(RunFolder(variant.path))
            aggregators = _measure(history, row)
            for text in _warnings(history, row):
                warned[text].append(variant.label)
            _set_against(row, aggregators, *baselines.setdefault(variant.scenario.seed, (row, aggregators)))
            gains.append(aggregators)
    _set_against_foresight(variants, rows)
    keys = list(dict.fromkeys(key for variant in variants for key in variant.changes))
    table = pd.DataFrame(rows)
    named = ["variant", "design"] if "design" in table else ["variant"]
    table = table.reindex(columns=list(dict.fromkeys([*named, *keys, "status", *_SHOWN, *table.columns])))
    table = table.join(ranks(table, [variant.scenario.seed for variant in variants]))
    table["run"] = [variant.path.relative_to(out).as_posix() for variant in variants]
    _write(out / "comparison.csv", table.assign(**{key: _as_numbers(table[key]) for key in keys}))
    blocks: list[Block] = [
        Text(f"{variant.label} failed: {errors[variant.path]}", "warning")
        for variant in variants
        if variant.path in errors
    ]
    warnings = [
        f"Warning: {text}" if len(labels) == len(variants) else f"Warning, with {listed(labels)}: {text}"
        for text, labels in warned.items()
    ]
    blocks += (Text(text, "warning") for text in warnings)
    notes = _losses_to_forecasts(rows)
    if any(variant.scenario.time.horizon > 1 and not variant.scenario.time.shrinking for variant in variants):
        notes.append(_RECEDING)
    if of_designs := [(variant.design, variant.scenario) for variant in variants if variant.design]:
        notes += designs.notes(of_designs, [row for row in rows if row["status"] == "complete"])
    if gains:
        by_aggregator = pd.concat(gains, ignore_index=True)
        _write(out / "gains.csv", by_aggregator)
        blocks += _blocks(table, by_aggregator, [variant for variant in variants if variant.path not in errors], notes)
    if figures:
        write_figures(out / "figures", blocks)
    page = write_page(out / "report.html", "feedermarket: a comparison", blocks)
    said = "".join(f"{printable(text)}\n" for text in (*warnings, *notes))
    return f"{_as_text(table)}\n\n{said}Wrote {out / 'comparison.csv'} and {page}"


def _as_text(table: pd.DataFrame) -> str:
    """The main figures for the terminal: the money, and then what the network sees."""
    table = table.assign(variant=table.variant.map(printable))
    money = table.set_index(table.variant.rename(None))[list(_SHOWN)].rename(columns=_SHOWN)
    parts = [money.to_string(float_format=figure, na_rep="")]
    if len(done := table[table.status == "complete"]):
        parts += (seen.to_string() for seen in network_figures.as_text(done))
    return "\n\n".join(parts)


def _measure(history: History, row: dict[str, Any]) -> pd.DataFrame:
    """Fills the variant's `row` with its figures, and returns a table with a row for each of its aggregators."""
    summary, totals, setup = history.folder.summary(), history.totals_by_aggregator(), history.setup
    income_c = totals["energy_income_c"] + totals["reactive_income_c"] + totals["limit_income_c"]
    row |= {name: summary[name] for name in _FROM_SUMMARY}
    row |= {"bills_c": -income_c.sum(), "violation_steps": len(summary["violation_steps"])}
    row |= {"priced_steps": len(summary["priced_steps"]), "mean_c_per_kwh": summary["energy_c_per_kwh"]["mean"]}
    row["envelope_jain_index"] = summary["fairness"]["envelope_jain_index"]
    row |= network_figures.network_figures(summary)
    row["bill_per_home_c"] = row["bills_c"] / sum(setup.homes)
    row["end_stored_kwh"] = history.column("totals", "stored_kwh")[-1]
    names = {"variant": row["variant"], "aggregator": setup.aggregators, "node": setup.nodes}
    if setup.has_phases:
        row["moved_limit_steps"] = len(steps_with_moved_limits(summary))
        names["connection"] = setup.connections
    distance_ohm = history.network.distance_ohm[history.context.point]
    return pd.DataFrame(
        names | {"distance_ohm": distance_ohm, "income_c": income_c, "surplus_c": income_c + totals["utility_c"]}
    )


def _warnings(history: History, row: dict[str, Any]) -> Iterator[str]:
    """What a variant's figures do not show: the warnings about its inputs, its limits and its AC solution."""
    yield from history.setup.warnings or []
    if steps := row.get("moved_limit_steps"):
        yield f"Limits moved in {counted(steps, 'step')}. The run's summary.json says where, and how far."
    if (short := history.folder.summary()["import_short"]) and limits_have_effect(history.context):
        yield (
            f"Import limits were below the homes' uncontrolled import in {counted(len(short['steps']), 'step')}, by "
            f"{short['kwh']:,.2f} kWh in all. The run's summary.json says where."
        )
    if steps := row["unsolved_steps"]:
        yield (
            f"The AC power flow has no solution in {counted(steps, 'step')}: the real feeder could not carry that "
            "dispatch. Voltages and loading leave those steps out."
        )


def _set_against(
    row: dict[str, Any], aggregators: pd.DataFrame, baseline_row: dict[str, Any], baseline: pd.DataFrame
) -> None:
    """Adds the gains against the baseline to a variant's `row` and to the table of its `aggregators`."""
    row["gain_c"] = row["welfare_c"] - baseline_row["welfare_c"]
    row["gain_percent"] = 100 * row["gain_c"] / (abs(baseline_row["welfare_c"]) or np.nan)
    same_fleet = aggregators.aggregator.equals(baseline.aggregator)
    aggregators["gain_c"] = aggregators.surplus_c - baseline.surplus_c if same_fleet else np.nan
    if same_fleet:
        row |= {
            "gainers": (aggregators.gain_c > _NOTICEABLE_C).sum(),
            "losers": (aggregators.gain_c < -_NOTICEABLE_C).sum(),
        }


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


def _losses_to_forecasts(rows: Sequence[dict[str, Any]]) -> list[str]:
    return [
        f"With {row['variant']}, the welfare lost against perfect foresight is {figure(row['lost_to_forecast_c'])} c."
        for row in rows
        if "lost_to_forecast_c" in row
    ]


def _as_numbers(texts: pd.Series) -> pd.Series:
    """The column as numbers, if all of it is numeric. As text, a negative number would be taken for a formula."""
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers if numbers.count() == texts.count() else texts


def _write(path: Path, table: pd.DataFrame) -> None:
    with whole_file(path) as file:
        write_csv([pa.Table.from_pandas(table, preserve_index=False)], file)


def _blocks(
    table: pd.DataFrame, gains: pd.DataFrame, variants: Sequence[Variant], notes: Sequence[str]
) -> Iterator[Block]:
    table = table[table.status == "complete"]
    lead = (
        "A gain is against the first variant with the same seed, and in per cent of the size of its welfare. Welfare "
        "can be compared only between runs of the same homes and days. A rank stands in brackets, and 1 is best."
    )
    rows = [
        [
            row["variant"],
            *(
                figure(row[key], 0 if key == "violation_steps" else 2)
                + (f" ({row[f'rank_by_{key}']})" if key in RANKED else "")
                for key in _SHOWN
            ),
        ]
        for row in table.to_dict("records")
    ]
    yield Table("variants", "The variants", ["Variant", *_SHOWN.values()], rows, 1, lead, wide=True)
    yield from _network_tables(table)
    yield from map(Text, notes)
    kind = {  # each variant's label without its seed
        variant.label: label_of({key: text for key, text in variant.changes.items() if key != "seed"}, variant.design)
        for variant in variants
    }
    spread = table.groupby(table.variant.map(kind), sort=False).gain_c.agg(["mean", "min", "max", "count"])
    if spread["count"].max() > 1:
        rows = [
            [str(name), *map(figure, gains_c), f"{seeds:.0f}"]
            for name, (*gains_c, seeds) in zip(spread.index, spread.to_numpy(), strict=True)
        ]
        yield Table(
            "seeds",
            "Gain over the seeds",
            ("Variant", "Mean (c)", "Least (c)", "Most (c)", "Seeds"),
            rows,
            1,
            wide=True,
        )
    bars = [Series("Gain", spread["mean"].to_numpy(), BLUE, "bar")]
    yield Chart(
        "gain", "Welfare against the first variant", Axis.of("", list(spread.index)), "Gain (c)", bars, sideways=True
    )
    histories = {variant.label: History(RunFolder(variant.path)) for variant in variants[:_MOST_DRAWN]}
    axis = next(iter(histories.values())).time_axis
    prices = [
        Series(label, history.column("prices", "energy_c_per_kwh"), colour, "dash" if at % 2 else "solid")
        for at, ((label, history), colour) in enumerate(zip(histories.items(), PALETTE, strict=False))
        if history.time_axis == axis
    ]
    title = "Energy price at the root"
    if not all(history.context.traits.has_prices for history in histories.values()):
        title += ", or with no market the import tariff"
    yield Chart("prices", title, axis, "Price (c/kWh)", prices)
    gains = gains.assign(kind=gains.variant.map(kind)).dropna(subset="gain_c")
    gains = gains[gains.kind != spread.index[0]]
    if len(gains):
        yield from _winners(gains)


def _network_tables(table: pd.DataFrame) -> Iterator[Table]:
    for number, seen in enumerate(network_figures.as_text(table), 1):
        rows = [[label, *cells] for label, *cells in seen.itertuples()]
        yield Table(f"network_{number}", "What the network and the homes see", ["", *seen.columns], rows, 1, wide=True)


def _winners(gains: pd.DataFrame) -> Iterator[Block]:
    rows = []
    for label, group in gains.groupby("variant", sort=False):
        ends = group.loc[[group.gain_c.idxmax(), group.gain_c.idxmin()]].itertuples()
        counts = (group.gain_c > _NOTICEABLE_C).sum(), (group.gain_c < -_NOTICEABLE_C).sum()
        rows.append(
            [label, *map(str, counts), *(f"{end.aggregator} at node {end.node}: {figure(end.gain_c)}" for end in ends)]
        )
    lead = "An aggregator's gain is the change in its earnings and its utility together. gains.csv has them all."
    yield Table(
        "winners",
        "Who gains and who loses",
        ("Variant", "Gain", "Lose", "Best off (c)", "Worst off (c)"),
        rows,
        1,
        lead,
        wide=True,
    )
    nodes = list(gains.sort_values("distance_ohm", kind="stable").node.unique())
    series = [
        Series(label, group.groupby("node").gain_c.mean().reindex(nodes).to_numpy(), colour, "bar")
        for (label, group), colour in zip(gains.groupby("kind", sort=False), PALETTE, strict=False)
    ]
    axis = Axis.of("Node, from the root outwards", nodes)
    yield Chart("gain_by_node", "Mean gain of an aggregator, by node", axis, "Gain (c)", series)
