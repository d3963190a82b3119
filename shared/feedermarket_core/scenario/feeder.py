"""Reads the run's feeder. A balanced one is given its background load and band, and checked in the base case."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, floor
from pathlib import Path
from typing import NamedTuple, TypeVar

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
from feedermarket_core.scenario.settings.presets import PRESETS, Preset

Result = TypeVar("Result")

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
    without_preset_band: FeederSettings | None = None  # the settings to fall back on, where a preset gives the band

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
        if feeder.circuit is None and self.file:
            with suppress(InputError):
                file = _file_or_street(self.settings.model_copy(update={"phases": "each"}))
                feeder, devices = file.feeder, file.devices
        return Customers(feeder, feeder.circuit, devices) if feeder.circuit else None

    def with_band_fallback(self, use: Callable[["LoadedFeeder"], Result]) -> Result:
        """Calls `use` on this feeder. If that fails with a preset's voltage band, it tries again without that band."""
        try:
            return use(self)
        except InputError as error:
            if self.without_preset_band is None:
                raise
            note = f"The preset's band in volts is not used, as it does not suit this feeder: {error.problems[0]}"
            return use(LoadedFeeder(self.feeder, self.without_preset_band, self.file, [*self.notes, note]))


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


def load_feeder(settings: FeederSettings, preset: Preset = "none") -> LoadedFeeder:
    """The feeder that the settings name: a file, inline lines, or else a preset's street or the IEEE 13-node feeder."""
    has_street = preset != "none" and settings.lines is None
    file = _file_or_street(settings) if settings.file or has_street else None
    read = LoadedFeeder(file.feeder if file else _of_lines(settings, _PLACEHOLDER_BAND), settings, file)
    read = replace(read, notes=file.notes if file else [], without_preset_band=_without_band_of(preset, settings))
    loaded = read.with_band_fallback(_from_file if file else _without_a_file)
    if settings.source_file and loaded.feeder.circuit is None:
        raise InputError(
            'feeder.source_file: a balanced model holds its root at one voltage. Set feeder.phases = "each", or give '
            "feeder.v_root_pu instead."
        )
    return loaded


def _file_or_street(settings: FeederSettings) -> FeederFile:
    if settings.file is None:
        from feedermarket_core.scenario.built_in_street import built_in_street  # slow to import

        return built_in_street(settings)
    file = read_file(settings.file, settings)
    if not file.base_kv_known:
        raise InputError(
            f"{settings.file}: does not give its nominal voltage. Set feeder.base_kv, in kV between phases."
        )
    return file


def _without_band_of(preset: Preset, settings: FeederSettings) -> FeederSettings | None:
    """The settings without the ends of the band that are the preset's, or None if neither is."""
    given = PRESETS[preset]
    ends = [end for end in ("v_min_volts", "v_max_volts") if getattr(settings, end) == given.get(f"feeder.{end}", 0)]
    return settings.model_copy(update=dict.fromkeys(ends)) if ends else None


def _of_lines(settings: FeederSettings, band: dict[str, float]) -> Feeder:
    """The inline lines, or else those of the IEEE 13-node feeder."""
    lines = ieee13.LINES if settings.lines is None else settings.lines
    content = {
        "root": settings.root or (lines[0].near if lines else ieee13.ROOT),
        "base_kv": settings.base_kv or ieee13.BASE_KV,
        "v_root_pu": settings.v_root_pu or 1.0,
        "lines": lines,
    }
    return validate(Feeder, content | band, "feeder")


def _without_a_file(read: LoadedFeeder) -> LoadedFeeder:
    """Inline or built-in lines: as a circuit, or else with their band in pu."""
    feeder = read.feeder
    if read.settings.phases == "each":
        from feedermarket_core.network.phased.sequence import USUAL_ZERO_NOTE, circuit_of

        return replace(read, feeder=circuit_of(feeder), notes=[*read.notes, USUAL_ZERO_NOTE])
    settings, notes = with_band_in_pu(read.settings, [feeder.base_kv])
    feeder = _of_lines(settings, _band(settings, feeder.v_root_pu, feeder.v_root_pu))
    return replace(read, feeder=feeder, settings=settings, notes=[*read.notes, *notes])


def _from_file(read: LoadedFeeder) -> LoadedFeeder:
    """A file's feeder, with its band in pu if it is balanced."""
    file = read.file
    if file is None or file.feeder.circuit:
        return read
    nodes = [load.node for load in file.loads] or file.feeder.nodes()
    settings, notes = with_band_in_pu(read.settings, [file.node_kv.get(node, file.feeder.base_kv) for node in nodes])
    return replace(read, settings=settings, notes=[*read.notes, *notes])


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
