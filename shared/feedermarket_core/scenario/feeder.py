"""The run's feeder: read, given its background load and its band, and cut down to the limits that can matter."""

from collections.abc import Collection
from dataclasses import dataclass
from math import ceil, floor
from pathlib import Path

import numpy as np

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.network import ieee13
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.network.radial import SIDE_REACH, RadialNetwork
from feedermarket_core.readers.feeders.result import FeederFile
from feedermarket_core.scenario.settings.grid import FeederSettings

_BAND = 0.95, 1.05
_CLEARANCE_PU = 0.01
_HEADROOM = 1.05  # over the background's flow, on a line that the background alone overloads


@dataclass(frozen=True)
class Network:
    """The feeder before anybody is placed on it."""

    feeder: Feeder
    file: FeederFile | None = None

    @property
    def files(self) -> list[Path]:
        return self.file.files if self.file else []


def read_file(path: Path, own: FeederSettings) -> FeederFile:
    from feedermarket_core.readers.feeders.read import read_feeder  # slow to import
    from feedermarket_core.readers.table import TableOptions

    return read_feeder(path, own.base_kv, own.root, TableOptions(own.sheet, own.decimal, section="feeder"))


def read_network(own: FeederSettings) -> Network:
    if own.file is None:
        lines = ieee13.LINES if own.lines is None else own.lines
        v_root_pu = own.v_root_pu or 1.0
        content = {
            "root": own.root or (lines[0].near if lines else ieee13.ROOT),
            "base_kv": own.base_kv or ieee13.BASE_KV,
            "v_root_pu": v_root_pu,
            **_band(own, v_root_pu, v_root_pu),
            "lines": lines,
        }
        return Network(validate(Feeder, content, "feeder"))
    file = read_file(own.file, own)
    if not file.base_kv_known:
        raise InputError(f"{own.file}: does not give its nominal voltage. Set feeder.base_kv, in kV between phases.")
    return Network(file.feeder, file)


def feeder_in_use(
    network: Network, own: FeederSettings, hosts: Collection[str], watched: Collection[str], for_all_loads: bool
) -> tuple[Feeder, list[str]]:
    """With notes. Aggregators stand at the `hosts`, and the lines to the `watched` nodes keep their limits."""
    feeder, notes = network.feeder, list[str]()
    if file := network.file:
        loads = [load for load in file.loads if own.background == "all" or not (for_all_loads or load.node in hosts)]
        loads = loads if own.background != "none" and own.background_scale else []
        feeder, notes = file.with_loads(loads, own.background_scale), list(file.notes)
        feeder = feeder.model_copy(update={"v_root_pu": own.v_root_pu or feeder.v_root_pu})
        if loads:
            notes.append(
                f"{len(loads):,} of the feeder's loads, {own.background_scale * sum(load.kw for load in loads):,.1f} "
                "kW, stay as background. They are constant, and fed from the root outside the market."
            )
        feeder = _clear_of_the_rest_state(feeder, own, notes)
        feeder = validate(Feeder, dict(feeder) | {"merged": implied_nodes(feeder, {*hosts, *watched})}, "feeder")
        if feeder.merged:
            notes.append(
                f"{len(feeder.merged):,} of {len(feeder.lines) + 1:,} nodes need no limits of their own in the market. "
                "They still get their voltages."
            )
    if (feeder.v_min_pu, feeder.v_max_pu) != (own.v_min_pu or _BAND[0], own.v_max_pu or _BAND[1]):
        notes.append(
            f"The voltage band is widened to {feeder.v_min_pu:g} to {feeder.v_max_pu:g} pu, to clear the voltages "
            f"without the market by {_CLEARANCE_PU} pu."
        )
    return feeder, notes


def _band(own: FeederSettings, lowest_pu: float, highest_pu: float) -> dict[str, float]:
    return {
        "v_min_pu": own.v_min_pu or min(_BAND[0], floor(1e3 * (lowest_pu - _CLEARANCE_PU) + 1e-6) / 1e3),
        "v_max_pu": own.v_max_pu or max(_BAND[1], ceil(1e3 * (highest_pu + _CLEARANCE_PU) - 1e-6) / 1e3),
    }


def _clear_of_the_rest_state(feeder: Feeder, own: FeederSettings, notes: list[str]) -> Feeder:
    """Every limit must leave the market some room."""
    from feedermarket_core.network.ac import base_case_flow  # slow to import

    grid, nothing = RadialNetwork.of(feeder, [feeder.root]), np.zeros((1, 1))
    if (flow := base_case_flow(feeder)) is None:
        raise InputError(
            f"{own.file}: the feeder cannot carry its background load at any voltage. Check feeder.base_kv, or lower "
            "feeder.background_scale."
        )
    v_pu = np.array([grid.voltages_pu(nothing, nothing)[:, 0], flow.v_pu])
    band = _band(own, v_pu.min(), v_pu.max())
    for key, room, worst in (
        ("v_min_pu", v_pu.min() - band["v_min_pu"], v_pu.argmin()),
        ("v_max_pu", band["v_max_pu"] - v_pu.max(), v_pu.argmax()),
    ):
        if room <= 1e-6:
            raise InputError(
                f"feeder.{key}: is {band[key]:g}, and node {grid.nodes[worst % len(grid.nodes)]!r} is at "
                f"{v_pu.flat[worst]:.4f} pu without the market. Widen the band, or leave it unset."
            )
    rest_kva = _HEADROOM * np.maximum(np.hypot(*grid.at_rest[1:]) / SIDE_REACH, flow.flow_kva)
    lines, raised = list(feeder.lines), []
    for at, line in enumerate(lines):
        if line.limit_kva and line.limit_kva < rest_kva[at]:
            lines[at] = line.model_copy(update={"limit_kva": float(f"{rest_kva[at]:.4g}")})
            raised.append(f"to {grid.nodes[at + 1]} from {line.limit_kva:,.1f} to {lines[at].limit_kva:,.1f} kVA")
    if raised:
        notes.append(
            f"Background load alone fills {len(raised):,} of the lines, whose ratings are raised to leave the market "
            f"5% of room: {'; '.join(raised[:4])}{'; ...' * (len(raised) > 4)}."
        )
    return feeder.model_copy(update=band | {"lines": lines})
