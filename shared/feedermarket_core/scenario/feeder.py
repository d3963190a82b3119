"""Reads the run's feeder. `balanced.py` or `circuit.py` then prepares it for the market."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.network import ieee13
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.readers.feeders.result import Device, FeederFile
from feedermarket_core.scenario.band import band_around, with_band_in_pu
from feedermarket_core.scenario.customers import Customers
from feedermarket_core.scenario.settings.grid import FeederSettings
from feedermarket_core.scenario.settings.presets import PRESETS, Preset

Result = TypeVar("Result")

_PLACEHOLDER_BAND = {"v_min_pu": 1e-3, "v_max_pu": 2.0}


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


def load_feeder(settings: FeederSettings, preset: Preset) -> LoadedFeeder:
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
    """The settings without the voltage limits that come from the preset, or None if neither limit does."""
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
    feeder = _of_lines(settings, band_around(settings, feeder.v_root_pu, feeder.v_root_pu))
    return replace(read, feeder=feeder, settings=settings, notes=[*read.notes, *notes])


def _from_file(read: LoadedFeeder) -> LoadedFeeder:
    """A file's feeder, with its band in pu if it is balanced."""
    file = read.file
    if file is None or file.feeder.circuit:
        return read
    nodes = [load.node for load in file.loads] or file.feeder.nodes()
    settings, notes = with_band_in_pu(read.settings, [file.node_kv.get(node, file.feeder.base_kv) for node in nodes])
    return replace(read, settings=settings, notes=[*read.notes, *notes])
