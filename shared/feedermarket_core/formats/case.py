"""A case: one window as a JSON file."""

import io
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from isal import igzip, isal_zlib
from pydantic import Field, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import InputError, did_you_mean
from feedermarket_core.base.text import read_bytes
from feedermarket_core.base.validation import Checked, Number, Positive, Size, pasting_hint, text_of, validate
from feedermarket_core.formats.versions import check_format
from feedermarket_core.market.envelopes import EXPORT_KEPT
from feedermarket_core.model.fleet import PER_AGGREGATOR, PER_STEP, PHYSICAL, Fleet
from feedermarket_core.model.upstream import CaseUpstream, Upstream
from feedermarket_core.model.window import Window
from feedermarket_core.network.base_case import NO_SOLUTION, BaseCase
from feedermarket_core.network.feeder import Feeder, Name
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.network.registry import build_network

FORMAT = "feedermarket-case/1"


class CaseStorage(Checked):
    x0_kwh: Number
    x_min_kwh: Number
    x_max_kwh: Number
    target_kwh: Number
    efficiency: float = Field(strict=True, ge=0.01, le=1)
    u_min_kw: list[Number]
    u_max_kw: list[Number]
    wear_weight: Positive
    state_weight: list[Size]
    terminal_weight: Size
    discharge_factor: Positive | None = None
    retention: float | None = Field(default=None, strict=True, ge=0.01, le=1)
    missed_c_per_kwh: Size | None = None
    drain_kwh: list[Size] | None = None
    reserve_kwh: list[Size] | None = None


class CaseAggregator(Checked):
    id: Name
    node: Name
    net_supply_kw: list[Number] = Field(min_length=1, max_length=limits.HORIZON)
    sheddable_kw: list[Size]
    p_min_kw: Number
    p_max_kw: Size
    q_min_kvar: Number
    q_max_kvar: Number
    storages: list[CaseStorage] = Field(max_length=limits.STORAGES_PER_AGGREGATOR)
    envelope_claim: Size | None = None


class CaseWarmStart(Checked):
    """The prices from which a round's solver started. Where prices are not unique, they decide which are found."""

    energy_c_per_kwh: list[Number]


class Case(Checked):
    format: str
    step_hours: float = Field(strict=True, ge=1 / 3600, le=24)
    lost_load_c_per_kwh: Positive
    later_lost_load_c_per_kwh: Positive | None = None
    """From the second step on, where it differs."""
    feeder: Feeder
    upstream: CaseUpstream | None = None
    aggregators: list[CaseAggregator] = Field(min_length=1, max_length=limits.AGGREGATORS)
    export_kept: float = Field(default=EXPORT_KEPT, strict=True, ge=0, le=1)
    limit_trading: bool = True
    bounds: dict[str, list[Positive]] = Field(default_factory=dict)
    """ν by row and step, where it is not the feeder's."""
    losses_kw: list[Size] | None = None
    warm_start: CaseWarmStart | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if problems := list(self._problems()):
            raise ValueError("\n".join(problems))
        return self

    def _problems(self) -> Iterator[str]:
        steps, nodes = len(self.aggregators[0].net_supply_kw), dict.fromkeys(self.feeder.nodes())
        for name, count in Counter(aggregator.id for aggregator in self.aggregators).items():
            if count > 1:
                yield f"aggregators: the id {name!r} is used {count} times."
        if self.upstream:
            yield from _series_problems("upstream", self.upstream, steps, [("export_c_per_kwh", "import_c_per_kwh")])
        if self.warm_start:
            yield from _series_problems("warm_start", self.warm_start, steps, [])
        yield from self._grid_problems(steps)
        storages = [storage for aggregator in self.aggregators for storage in aggregator.storages]
        if len({getattr(own, name) is None for own in storages for name in PHYSICAL}) > 1:
            yield f"aggregators: either every storage has all of {', '.join(PHYSICAL)}, or none has any."
        if any(own.discharge_factor and own.discharge_factor < own.efficiency for own in storages):
            yield "aggregators: a storage's discharge_factor is below its efficiency, so cycling it would make energy."
        if len({own.envelope_claim is None for own in self.aggregators}) > 1:
            yield "aggregators: either each has an envelope_claim, or none has."
        if not self.limit_trading and len(self.aggregators) > limits.AGGREGATORS_UNTRADED:
            yield f"aggregators: without limit trading, the limit is {limits.AGGREGATORS_UNTRADED:,}."
        hints = 0
        for at, aggregator in enumerate(self.aggregators):
            place = f"aggregators[{at}]"
            if aggregator.node not in nodes:
                hint = did_you_mean(aggregator.node, nodes) if (hints := hints + 1) <= 40 else ""
                yield f"{place}.node: {aggregator.node!r} is not a node of the feeder.{hint}"
            yield from _series_problems(
                place, aggregator, steps, [("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar")]
            )
            for index, storage in enumerate(aggregator.storages):
                ranges = [("x_min_kwh", "x_max_kwh"), ("u_min_kw", "u_max_kw")]
                yield from _series_problems(f"{place}.storages[{index}]", storage, steps, ranges)

    def _grid_problems(self, steps: int) -> Iterator[str]:
        network = build_network(self.feeder, [self.feeder.root])
        if problems := list(_base_case_problems(self.feeder)):
            yield from problems
        elif network.bound.min() <= 0:
            name = network.constraints[network.bound.argmin()].name
            yield f"feeder: the limit {name} is already reached without the market."
        for name in [name for name in self.bounds if name not in network.constraint_index][:10]:
            yield f"bounds: {name!r} is not a limit of the feeder.{did_you_mean(name, network.constraint_index)}"
        for place, series in {
            "losses_kw": self.losses_kw,
            **{f"bounds.{name}": own for name, own in self.bounds.items()},
        }.items():
            if series is not None and len(series) != steps:
                yield f"{place}: has {len(series)} steps, where the first aggregator's net_supply_kw has {steps}."

    @cached_property
    def network(self) -> NetworkModel:
        nodes = [aggregator.node for aggregator in self.aggregators]
        # A node that is listed as merged keeps its constraints unless its neighbours' really imply them.
        implied = set(implied_nodes(self.feeder, nodes)) if self.feeder.merged else set()
        feeder = self.feeder.model_copy(update={"merged": [node for node in self.feeder.merged if node in implied]})
        return build_network(feeder, nodes)

    def window(self) -> Window:
        steps = len(self.aggregators[0].net_supply_kw)
        storages = [storage for aggregator in self.aggregators for storage in aggregator.storages]
        arrays: dict[str, Any] = {"storage_count": np.array([len(own.storages) for own in self.aggregators])}
        unused = () if storages and storages[0].retention else PHYSICAL
        for name in Fleet.__dataclass_fields__.keys() - {*arrays, *unused}:
            values = np.array(
                [getattr(item, name) for item in (self.aggregators if name in PER_AGGREGATOR else storages)]
            )
            arrays[name] = values.reshape(-1, steps) if name in PER_STEP else values
        network = self.network
        upstream = self.upstream.during(0, steps) if self.upstream else Upstream.island(steps)
        claims = [own.envelope_claim for own in self.aggregators]
        lost_load: Floats | float = self.lost_load_c_per_kwh
        if self.later_lost_load_c_per_kwh is not None:
            lost_load = np.append(lost_load, np.full(steps - 1, self.later_lost_load_c_per_kwh))
        return Window(
            network,
            Fleet(**arrays),
            network.aggregator_point,
            upstream,
            self.step_hours,
            lost_load,
            moved_bound=np.array(
                [
                    self.bounds.get(name) or [own] * steps
                    for name, own in zip(network.constraint_index, network.bound, strict=True)
                ]
            ),
            losses_kw=None if self.losses_kw is None else np.array(self.losses_kw),
            claim=None if None in claims else np.array(claims),
        )


def _base_case_problems(feeder: Feeder) -> Iterator[str]:
    base_case = BaseCase.of(feeder)
    if base_case is None:
        yield f"feeder: {NO_SOLUTION} Check feeder.base_kv."
        return
    for problem in base_case.band_problems(feeder.v_min_pu, feeder.v_max_pu):
        yield f"{problem} Widen the band."
    for at, line in enumerate(feeder.lines):
        if line.limit_kva and line.limit_kva <= base_case.flow_kva[at]:
            yield (
                f"feeder.lines[{at}].limit_kva: is {line.limit_kva:g}, and the line carries "
                f"{base_case.flow_kva[at]:.4g} kVA without the market."
            )


def _series_problems(place: str, part: Checked, steps: int, ranges: list[tuple[str, str]]) -> Iterator[str]:
    uneven = {
        name: len(own) for name, own in part if isinstance(own, list) and name != "storages" and len(own) != steps
    }
    for name, length in uneven.items():
        yield f"{place}.{name}: has {length} steps, where the first aggregator's net_supply_kw has {steps}."
    for low, high in ranges:
        if not {low, high} & uneven.keys():
            crossed = np.greater(getattr(part, low), getattr(part, high))
            if crossed.any():
                yield f"{place}.{low}: is above {high}" + (f" in step {crossed.argmax()}." if crossed.ndim else ".")


def describe(window: Window, feeder: Feeder, ids: Sequence[str], nodes: Sequence[str]) -> dict[str, Any]:
    """The window as the content of a case file. `ids` and `nodes` are its aggregators'."""
    columns = {name: values.tolist() for name, values in window.fleet.arrays().items()}
    first, network, upstream = window.fleet.first_storage, window.network, window.upstream
    feeder = feeder.model_copy(update={"lines": feeder.outward_lines()})
    lost_load = np.ravel(window.lost_load_c_per_kwh).tolist()
    case: dict[str, Any] = {
        "format": FORMAT,
        "step_hours": window.step_hours,
        "lost_load_c_per_kwh": lost_load[0],
        "feeder": feeder.model_dump(by_alias=True, exclude_defaults=True),
    }
    if lost_load[-1] != lost_load[0]:
        case["later_lost_load_c_per_kwh"] = lost_load[-1]
    if (connected := upstream.limits().any(axis=0)).any():
        case["upstream"] = {name: getattr(upstream, name).tolist() for name in ("import_c_per_kwh", "export_c_per_kwh")}
        case["upstream"] |= zip(
            ("import_max_kw", "export_max_kw", "q_max_kvar"), upstream.limits().max(axis=1).tolist(), strict=True
        )
        case["upstream"] |= {} if connected.all() else {"connected": connected.tolist()}
    if len(shifted := np.flatnonzero((window.bound != network.bound[:, None]).any(axis=1))):
        case["bounds"] = {network.constraints[row].name: window.bound[row].tolist() for row in shifted}
    if window.losses_kw is not None:
        case["losses_kw"] = window.losses_kw.tolist()
    if window.claim is not None:
        columns["envelope_claim"] = window.claim.tolist()
    case["aggregators"] = [
        {
            "id": name,
            "node": nodes[i],
            **{key: columns[key][i] for key in CaseAggregator.model_fields if key in columns},
            "storages": [
                {key: columns[key][s] for key in CaseStorage.model_fields if key in columns}
                for s in range(first[i], first[i + 1])
            ],
        }
        for i, name in enumerate(ids)
        if window.present is None or window.present[i]
    ]
    return case


def read_case(path: Path) -> Case:
    data = read_bytes(path, limits.CASE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data, path)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{path}: the key {key!r} stands twice in one object.")
        return table

    text = text_of(data, str(path))
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        place = f"{path} line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: not JSON: {error.msg}.{_json_hint(error)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not a case: it is nested too deeply, or holds an endless number.") from None
    check_format(content.get("format") if isinstance(content, dict) else None, FORMAT, str(path))
    return validate(Case, content, str(path))


def _unzipped(data: bytes, path: Path) -> bytes:
    """It is measured first, so that a file that is too large is never held."""
    try:
        with igzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            if file.seek(limits.CASE_BYTES + 1) > limits.CASE_BYTES:
                raise InputError(f"{path}: unzips to more than the limit of {limits.CASE_BYTES / 1e6:g} MB.")
        return igzip.decompress(data)
    except (OSError, EOFError, isal_zlib.error) as error:  # type: ignore[misc]
        raise InputError(f"{path}: the gzip file is damaged: {error}.") from None


def _json_hint(error: json.JSONDecodeError) -> str:
    before, rest = error.doc[: error.pos], error.doc[error.pos : error.pos + 200]
    if rest.startswith(("//", "/*", "#")):
        return " JSON has no comments."
    if rest.startswith(("}", "]")) and before.rstrip().endswith(","):
        return " Remove the comma before the closing bracket."
    return pasting_hint(rest, 1)
