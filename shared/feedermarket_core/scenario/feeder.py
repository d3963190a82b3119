"""Reads the run's feeder. A balanced one is given its background load and band, and checked in the base case."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, floor
from pathlib import Path
from typing import NamedTuple

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.network import ieee13
from feedermarket_core.network.base_case import NO_SOLUTION, BaseCase
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.readers.feeders.result import Device, FeederFile, Load
from feedermarket_core.scenario.band import USUAL_BAND_PU, Band, stated_band, with_band_in_pu
from feedermarket_core.scenario.customers import Customers
from feedermarket_core.scenario.settings.grid import FeederSettings

_PLACEHOLDER_BAND = {"v_min_pu": 1e-3, "v_max_pu": 2.0}
_CLEARANCE_PU = 0.01
_HEADROOM = 1.05  # over the background's flow, on a line that the background alone overloads
_MOST_LINES_NAMED = 4


@dataclass(frozen=True)
class LoadedFeeder:
    """The feeder as it was read, before the fleet is placed on it."""

    feeder: Feeder
    settings: FeederSettings  # for a balanced model, with the band in pu
    file: FeederFile | None = None
    notes: Sequence[str] = ()

    @property
    def files(self) -> list[Path]:
        return self.file.files if self.file else []

    @property
    def warnings(self) -> list[str]:
        return self.file.warnings if self.file else []

    @property
    def devices(self) -> list[Device]:
        return self.file.devices if self.file else []

    def named_customers(self) -> Customers | None:
        """The customers of the feeder's circuit, or of its file's if it is balanced. None if there is no circuit."""
        feeder, devices = self.feeder, self.devices
        if feeder.circuit is None and self.settings.file:
            with suppress(InputError):
                file = read_file(self.settings.file, self.settings.model_copy(update={"phases": "each"}))
                feeder, devices = file.feeder, file.devices
        return Customers(feeder, feeder.circuit, devices) if feeder.circuit else None


class FeederInUse(NamedTuple):
    """The feeder that the market sees, and what a reader of the results should know of it."""

    feeder: Feeder
    notes: list[str]
    warnings: list[str]


def read_file(path: Path, settings: FeederSettings) -> FeederFile:
    from feedermarket_core.readers.feeders.read import read_feeder  # slow to import
    from feedermarket_core.readers.table import TableOptions

    options = TableOptions(settings.sheet, settings.decimal, section="feeder")
    return read_feeder(path, settings.base_kv, settings.root, options, settings.phases)


def load_feeder(settings: FeederSettings) -> LoadedFeeder:
    """The feeder that the settings name: a file, inline lines, or else the built-in IEEE 13-node feeder."""
    loaded = _without_a_file(settings) if settings.file is None else _from_file(settings.file, settings)
    if settings.source_file and loaded.feeder.circuit is None:
        raise InputError(
            'feeder.source_file: a balanced model holds its root at one voltage. Set feeder.phases = "each", or give '
            "feeder.v_root_pu instead."
        )
    return loaded


def _without_a_file(settings: FeederSettings) -> LoadedFeeder:
    lines = ieee13.LINES if settings.lines is None else settings.lines
    base_kv, v_root_pu = settings.base_kv or ieee13.BASE_KV, settings.v_root_pu or 1.0
    content = {
        "root": settings.root or (lines[0].near if lines else ieee13.ROOT),
        "base_kv": base_kv,
        "v_root_pu": v_root_pu,
        "lines": lines,
    }
    if settings.phases == "each":
        from feedermarket_core.network.phased.sequence import USUAL_ZERO_NOTE, circuit_of

        feeder = validate(Feeder, content | _PLACEHOLDER_BAND, "feeder")
        return LoadedFeeder(circuit_of(feeder), settings, notes=[USUAL_ZERO_NOTE])
    settings, notes = with_band_in_pu(settings, [base_kv])
    return LoadedFeeder(
        validate(Feeder, content | _band(settings, v_root_pu, v_root_pu), "feeder"), settings, None, notes
    )


def _from_file(path: Path, settings: FeederSettings) -> LoadedFeeder:
    file = read_file(path, settings)
    if not file.base_kv_known:
        raise InputError(f"{path}: does not give its nominal voltage. Set feeder.base_kv, in kV between phases.")
    notes: list[str] = []
    if file.feeder.circuit is None:
        nodes = [load.node for load in file.loads] or file.feeder.nodes()
        settings, notes = with_band_in_pu(settings, [file.node_kv.get(node, file.feeder.base_kv) for node in nodes])
    return LoadedFeeder(file.feeder, settings, file, [*file.notes, *notes])


def balanced_in_use(loaded: LoadedFeeder, replaced: Collection[str], constrained: Collection[str]) -> FeederInUse:
    """The balanced feeder that the market sees.

    The fleet stands for the file's loads at the `replaced` nodes. The `constrained` nodes are never merged.
    """
    feeder, settings, notes = loaded.feeder, loaded.settings, list(loaded.notes)
    if loaded.file:
        loads = _background_loads(loaded.file, settings, replaced)
        feeder = loaded.file.with_loads(loads, settings.background_scale)
        feeder = feeder.model_copy(update={"v_root_pu": settings.v_root_pu or feeder.v_root_pu})
        if loads:
            total_kw = settings.background_scale * sum(load.kw for load in loads)
            notes.append(
                f"{len(loads):,} of the feeder's loads, {total_kw:,.1f} kW, stay as background. They are constant, and "
                "fed from the root outside the market."
            )
    feeder, warnings = _with_room_for_the_market(feeder, settings)
    if loaded.file:
        feeder = validate(Feeder, dict(feeder) | {"merged": implied_nodes(feeder, constrained)}, "feeder")
    if feeder.merged:
        notes.append(
            f"{len(feeder.merged):,} of {len(feeder.lines) + 1:,} nodes need no limits of their own in the market. "
            "They still get their voltages."
        )
    return FeederInUse(feeder, notes, [*loaded.warnings, *warnings])


def _background_loads(file: FeederFile, settings: FeederSettings, replaced: Collection[str]) -> list[Load]:
    if settings.background == "none" or not settings.background_scale:
        return []
    return [load for load in file.loads if settings.background == "all" or load.node not in replaced]


def _band(settings: FeederSettings, lowest_pu: float, highest_pu: float) -> dict[str, float]:
    """The user's band, or else the usual one, widened until it clears these voltages."""
    return {
        "v_min_pu": settings.v_min_pu or min(USUAL_BAND_PU[0], floor(1e3 * (lowest_pu - _CLEARANCE_PU) + 1e-6) / 1e3),
        "v_max_pu": settings.v_max_pu or max(USUAL_BAND_PU[1], ceil(1e3 * (highest_pu + _CLEARANCE_PU) - 1e-6) / 1e3),
    }


def _with_room_for_the_market(feeder: Feeder, settings: FeederSettings) -> tuple[Feeder, list[str]]:
    """Widens a voltage band that is not set, and raises ratings that the base case fills, with a warning for each.

    A band that the user has set must hold in the base case.
    """
    base_case = BaseCase.of(feeder)
    if base_case is None:
        raise InputError(
            f"{settings.file or 'feeder.lines'}: {NO_SOLUTION} Check feeder.base_kv, or lower feeder.background_scale."
        )
    band = _band(settings, base_case.lowest_pu.min(), base_case.highest_pu.max())
    if problems := list(base_case.band_problems(**band)):
        cure = (
            "Widen the band in volts that gives it"
            if settings.v_min_volts or settings.v_max_volts
            else "Widen the band"
        )
        raise InputError(*(f"{problem} {cure}, or leave it unset." for problem in problems))
    warnings = _widening(base_case, stated_band(settings), **band)

    lines = list(feeder.lines)
    raised = []
    for at, line in enumerate(lines):
        least_kva = _HEADROOM * base_case.needed_kva[at]
        if line.limit_kva and line.limit_kva < least_kva:
            lines[at] = line.model_copy(update={"limit_kva": float(f"{least_kva:.4g}")})
            raised.append(f"to {base_case.nodes[at + 1]} from {line.limit_kva:,.1f} to {lines[at].limit_kva:,.1f} kVA")
    if raised:
        named = "; ".join(raised[:_MOST_LINES_NAMED])
        if len(raised) > _MOST_LINES_NAMED:
            named += "; ..."
        warnings.append(
            f"Background load alone fills {len(raised):,} of the lines, whose ratings are raised to leave the market "
            f"5% of room: {named}."
        )
    return feeder.model_copy(update=band | {"lines": lines}), warnings


def _widening(base_case: BaseCase, stated: Band, v_min_pu: float, v_max_pu: float) -> list[str]:
    """The warning that the band is wider than the `stated` one, if it is."""
    places = []
    for limit_pu, stated_pu, v_pu, at in (
        (v_min_pu, stated[0], base_case.lowest_pu, base_case.lowest_pu.argmin()),
        (v_max_pu, stated[1], base_case.highest_pu, base_case.highest_pu.argmax()),
    ):
        if limit_pu != stated_pu:
            places.append(
                f"by {abs(limit_pu - stated_pu):.3f} pu for node {base_case.nodes[at]!r}, at {v_pu[at]:.3f} pu"
            )
    if not places:
        return []
    return [
        f"The voltage band is widened to {v_min_pu:g} to {v_max_pu:g} pu, to clear the voltages without the market by "
        f"{_CLEARANCE_PU} pu: {', and '.join(places)}."
    ]
