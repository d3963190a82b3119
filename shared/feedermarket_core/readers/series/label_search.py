"""Find the columns that give each row's meter or channel by their content, where their names do not show it."""

import re
from dataclasses import replace
from typing import get_args

import numpy as np
import pyarrow.compute as pc

from feedermarket_core.base.arrays import Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.columns import Column, filled_texts
from feedermarket_core.readers.series.context import OTHER, Context
from feedermarket_core.readers.series.labels import Group, Labels
from feedermarket_core.readers.series.questions import Entry
from feedermarket_core.readers.series.settings import Role
from feedermarket_core.readers.table import InputTable, name_key

_SHARE_OF_REPEATS = 0.1  # of the rows. Fewer repeated times come from a clock change or an overlap
_MOST_CHANNELS = 200
_FUEL_NAMES = ("fuel", "fueltype", "commodity", "utility", "service", "servicetype", "medium", "energytype")


def with_label_by_content(
    labels: Labels,
    groups: list[Group],
    cells: InputTable,
    spare: list[Column],
    values: list[Column],
    times: Ints,
    context: Context,
) -> Labels:
    """The labels, with one more if a column distinguishes rows of the same time, or describes the `values`.

    `spare` are the columns to search. If the texts of the column that is found name no flow, the user is asked.
    """
    if (meter := labels.meter) and _names_flows_alone(labels, groups, values, context):
        return replace(labels, meter=None, channel=meter, is_guess=True)
    varying = [each for each in spare if not pc.all(pc.equal(cells.columns[each.index], each.first)).as_py()]
    if varying and _count_repeats(keys := _row_keys(times, groups)) > _SHARE_OF_REPEATS * len(cells):
        separating = _distinguishing_columns(cells, varying, keys)
        return (
            _with_distinguishing_label(labels, groups, cells, separating, values, keys, context)
            if separating
            else labels
        )
    if labels.channel is None and not context.kind.is_level and len(values) <= 1:
        return _with_description(labels, cells, spare, values, context)
    return labels


def _row_keys(times: Ints, groups: list[Group]) -> Ints:
    """[rows]: a key that is equal for rows with the same time in the same group."""
    keys = times - times.min()
    span = keys.max() + 1
    for number, group in enumerate(groups):
        keys[group.rows] += number * span
    return keys


def _with_distinguishing_label(
    labels: Labels,
    groups: list[Group],
    cells: InputTable,
    separating: list[Column],
    values: list[Column],
    keys: Ints,
    context: Context,
) -> Labels:
    """The labels, with one of the columns that tell apart the rows of one key."""
    has_channels = labels.channel and (labels.channel.role or len({group.channel for group in groups}) > 1)
    if not has_channels:
        for column in separating:
            texts = filled_texts(cells, column)
            if name_key(column.name) == "phase" and not context.kind.is_level:
                return replace(labels, channel=column)
            if len(texts) <= _MOST_CHANNELS and _names_flows(texts, context):
                return replace(labels, channel=column, is_guess=True)
    column, duplicates = separating[0], getattr(context.settings, "duplicates", "refuse")
    if duplicates == "sum":
        warning = f"{cells.source}: rows that differ in {column.label} are added up by meters.duplicates."
        context.notes.warn("sum", f'{warning} If they flow both ways, set it to "channel" in meters.columns instead.')
    is_overlap = 2 * _count_repeats(keys) < len(keys) and not _values_differ(cells, values, keys)
    if duplicates != "refuse" or is_overlap:
        return labels
    _ask_about(cells, column, context)
    return replace(labels, meter=column) if labels.meter is None else replace(labels, channel=column)


def _names_flows_alone(labels: Labels, groups: list[Group], values: list[Column], context: Context) -> bool:
    """Whether a column such as `name`, which would be the meter's, has texts such as `load` and `solar`."""
    if not labels.meter or labels.meter.role or labels.channel or context.first_release:
        return False
    meanings = (names.meaning(group.meter) for group in groups[:_MOST_CHANNELS])
    roles = {meaning.role for meaning in meanings if not meaning.rest}
    has_both_ways = bool(roles & {"load", "import"} and roles & {"solar", "export"})
    return has_both_ways and not any(column.role in get_args(Role) for column in values)


def _names_flows(texts: list[str], context: Context) -> bool:
    roles = set(map(context.kind.role_of, texts))
    return roles >= {"import", "export"} if context.kind.is_level else roles not in ({None}, {OTHER})


def _count_repeats(keys: Ints) -> int:
    return int(np.count_nonzero(np.diff(np.sort(keys)) == 0))


def _distinguishing_columns(cells: InputTable, spare: list[Column], keys: Ints) -> list[Column]:
    """The columns that distinguish most rows with the same key, best first. A column of row numbers does not count."""
    key_of = np.unique(keys, return_inverse=True)[1]
    repeats, found = _count_repeats(keys), []
    for column in spare[:_MOST_CHANNELS]:
        texts, index = cells.labels(column.index)
        if 1 < len(texts) <= max(len(cells) // 2, 3):
            left = _count_repeats(key_of * len(texts) + index)
            if left <= 0.6 * repeats:
                found.append((left, len(texts), column.index, column))
    return [column for *_, column in sorted(found)]


def _values_differ(cells: InputTable, values: list[Column], keys: Ints) -> bool:
    """Whether rows of one key have different values. Two downloads that overlap do not."""
    order = np.argsort(keys, kind="stable")
    same_key = np.diff(keys[order]) == 0
    by_column = (cells.labels(column.index)[1][order] for column in values[:_MOST_CHANNELS])
    return not values or any((np.diff(index)[same_key] != 0).any() for index in by_column)


def _ask_about(cells: InputTable, column: Column, context: Context) -> None:
    section, questions = context.section, context.questions
    texts = listed(map(repr, filled_texts(cells, column)))
    doubt = f"{cells.source}: rows of the same time differ in {column.label}, which has {texts}."
    if context.kind.is_level:
        advice = (
            f'Choose the rows that count in {section}.where. If these are times, set it to "time" in {section}.columns.'
        )
        questions.ask("label", doubt, advice)
        questions.offer_in("where", column.key, Entry(comment=f"one of {texts}"))
        return
    advice = (
        f'In {section}.columns, set it to "meter" if these are homes, to "channel" if they are flows of a home, or to '
        f'"time" if they number the intervals of a day. If only some rows count, choose them in {section}.where.'
    )
    questions.ask("label", doubt, advice)
    questions.offer_in("columns", column.key, Entry(comment='"meter", "channel" or "time"'))


def _with_description(
    labels: Labels, cells: InputTable, spare: list[Column], values: list[Column], context: Context
) -> Labels:
    """The labels, with a column such as `Read Type` as the channel if nothing else says what the values are."""
    is_known = any(column.role or context.kind.role_of(column.name) for column in values)
    is_known |= bool(getattr(context.settings, "sign", None))
    if is_known or context.first_release:
        return labels
    for column in spare:
        texts = cells.labels(column.index)[0]
        if len(texts) > _MOST_CHANNELS or "" in texts:
            continue
        roles = set(map(context.kind.role_of, texts))
        is_two_way = "export" in roles and bool(roles & {"import", "load"})
        # `Import (kW)` and `sensor.house_load` describe the values, but `Solar Saver` is a plan.
        meaning = names.meaning(texts[0])
        describes = len(texts) == 1 and (meaning.unit or not meaning.rest or " " not in texts[0])
        if is_two_way or (describes and roles - {None, OTHER}):
            return replace(labels, channel=column, is_guess=True)
    return labels


def ask_about_fuels(cells: InputTable, columns: list[Column], context: Context) -> None:
    """Ask about a column that says that some rows are gas, unless it only describes the home."""
    for column in columns:
        if name_key(column.name) in _FUEL_NAMES and not column.role:
            texts = filled_texts(cells, column)
            if any(re.search(r"(?i)\b(gas|water)\b", text) for text in texts):
                doubt = f"{cells.source}: {column.label} has {listed(map(repr, texts))}."
                section = context.section
                advice = (
                    f"Choose the rows of electricity in {section}.where. "
                    f'If all are, set the column to "ignore" in {section}.columns.'
                )
                context.questions.ask("fuel", doubt, advice)
                context.questions.offer_in("where", column.key, Entry(comment="the text of the rows of electricity"))
