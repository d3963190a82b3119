"""The run's feeder: it is read, given its background load and its voltage band, and checked in the base case."""

from collections.abc import Collection
from dataclasses import dataclass
from math import ceil, floor
from pathlib import Path

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.network import ieee13
from feedermarket_core.network.base_case import NO_SOLUTION, BaseCase
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.readers.feeders.result import FeederFile, Load
from feedermarket_core.scenario.settings.grid import FeederSettings

_BAND = 0.95, 1.05
_CLEARANCE_PU = 0.01
_HEADROOM = 1.05  # over the background's flow, on a line that the background alone overloads
_MOST_LINES_NAMED = 4


@dataclass(frozen=True)
class LoadedFeeder:
    """The feeder as it was read, before the fleet is placed on it."""

    feeder: Feeder
    file: FeederFile | None = None

    @property
    def files(self) -> list[Path]:
        return self.file.files if self.file else []


def read_file(path: Path, settings: FeederSettings) -> FeederFile:
    from feedermarket_core.readers.feeders.read import read_feeder  # slow to import
    from feedermarket_core.readers.table import TableOptions

    options = TableOptions(settings.sheet, settings.decimal, section="feeder")
    return read_feeder(path, settings.base_kv, settings.root, options)


def load_feeder(settings: FeederSettings) -> LoadedFeeder:
    """The feeder that the settings name: a file, inline lines, or else the built-in IEEE 13-node feeder."""
    if settings.file is None:
        lines = ieee13.LINES if settings.lines is None else settings.lines
        v_root_pu = settings.v_root_pu or 1.0
        content = {
            "root": settings.root or (lines[0].near if lines else ieee13.ROOT),
            "base_kv": settings.base_kv or ieee13.BASE_KV,
            "v_root_pu": v_root_pu,
            **_band(settings, v_root_pu, v_root_pu),
            "lines": lines,
        }
        return LoadedFeeder(validate(Feeder, content, "feeder"))
    file = read_file(settings.file, settings)
    if not file.base_kv_known:
        raise InputError(
            f"{settings.file}: does not give its nominal voltage. Set feeder.base_kv, in kV between phases."
        )
    return LoadedFeeder(file.feeder, file)


def feeder_in_use(
    loaded: LoadedFeeder, settings: FeederSettings, replaced: Collection[str], constrained: Collection[str]
) -> tuple[Feeder, list[str]]:
    """The feeder that the market sees, and notes on how it was prepared.

    The fleet stands for the file's loads at the `replaced` nodes. The `constrained` nodes are never merged.
    """
    feeder = loaded.feeder
    notes: list[str] = []
    if loaded.file:
        loads = _background_loads(loaded.file, settings, replaced)
        feeder = loaded.file.with_loads(loads, settings.background_scale)
        feeder = feeder.model_copy(update={"v_root_pu": settings.v_root_pu or feeder.v_root_pu})
        notes += loaded.file.notes
        if loads:
            total_kw = settings.background_scale * sum(load.kw for load in loads)
            notes.append(
                f"{len(loads):,} of the feeder's loads, {total_kw:,.1f} kW, stay as background. They are constant, and "
                "fed from the root outside the market."
            )
    feeder = _with_room_for_the_market(feeder, settings, notes)
    if loaded.file:
        feeder = validate(Feeder, dict(feeder) | {"merged": implied_nodes(feeder, constrained)}, "feeder")
    if feeder.merged:
        notes.append(
            f"{len(feeder.merged):,} of {len(feeder.lines) + 1:,} nodes need no limits of their own in the market. "
            "They still get their voltages."
        )
    if (feeder.v_min_pu, feeder.v_max_pu) != (settings.v_min_pu or _BAND[0], settings.v_max_pu or _BAND[1]):
        notes.append(
            f"The voltage band is widened to {feeder.v_min_pu:g} to {feeder.v_max_pu:g} pu, to clear the voltages "
            f"without the market by {_CLEARANCE_PU} pu."
        )
    return feeder, notes


def _background_loads(file: FeederFile, settings: FeederSettings, replaced: Collection[str]) -> list[Load]:
    if settings.background == "none" or not settings.background_scale:
        return []
    return [load for load in file.loads if settings.background == "all" or load.node not in replaced]


def _band(settings: FeederSettings, lowest_pu: float, highest_pu: float) -> dict[str, float]:
    """The user's band, or else the usual one, widened until it clears these voltages."""
    return {
        "v_min_pu": settings.v_min_pu or min(_BAND[0], floor(1e3 * (lowest_pu - _CLEARANCE_PU) + 1e-6) / 1e3),
        "v_max_pu": settings.v_max_pu or max(_BAND[1], ceil(1e3 * (highest_pu + _CLEARANCE_PU) - 1e-6) / 1e3),
    }


def _with_room_for_the_market(feeder: Feeder, settings: FeederSettings, notes: list[str]) -> Feeder:
    """Widens a voltage band that is not set, and raises ratings that the base case fills.

    A band that the user has set must hold in the base case. Any raised rating is reported in `notes`.
    """
    base_case = BaseCase.of(feeder)
    if base_case is None:
        raise InputError(
            f"{settings.file or 'feeder.lines'}: {NO_SOLUTION} Check feeder.base_kv, or lower feeder.background_scale."
        )
    band = _band(settings, base_case.lowest_pu.min(), base_case.highest_pu.max())
    if problems := list(base_case.band_problems(**band)):
        raise InputError(*(f"{problem} Widen the band, or leave it unset." for problem in problems))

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
        notes.append(
            f"Background load alone fills {len(raised):,} of the lines, whose ratings are raised to leave the market "
            f"5% of room: {named}."
        )
    return feeder.model_copy(update=band | {"lines": lines})
