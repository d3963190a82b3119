"""The feeder of a preset: a made-up low-voltage street of 45 single-phase homes, with unequal phases."""

from dataclasses import replace
from pathlib import Path

from feedermarket_core.readers.feeders.circuit import circuit_file
from feedermarket_core.readers.feeders.network import (
    KVA_PER_PU,
    ParsedBranch,
    ParsedDevice,
    ParsedNetwork,
    Source,
    ZeroSequence,
)
from feedermarket_core.readers.feeders.reduce import reduce_network
from feedermarket_core.readers.feeders.result import FeederFile
from feedermarket_core.scenario.settings.grid import FeederSettings

NAME = "the built-in street"

_MV_KV, _LV_KV, _SOURCE_PU = 11.0, 0.4, 1.05
_TRANSFORMER_KVA, _TRANSFORMER_Z = 200.0, 0.012 + 0.038j  # in pu of its rating
_MAINS_OHM_PER_KM, _MAINS_AMPS, _SPAN_M = 0.7 + 0.09j, 150.0, 50.0
_SERVICE_OHM_PER_KM, _SERVICE_M = 1.4 + 0.09j, 20.0
_ZERO_RATIO = 4.0  # the neutral is a conductor like a phase's, and carries all three zero-sequence currents
_LOAD_KW = 0.6  # of a customer that no home of the fleet replaces

# For each arm, its direction on the map, and the phases of the homes at each pole, from the transformer outwards.
_ARMS = {
    "east": (1, ("abc", "aab", "abc", "bca", "aac", "abb", "cab", "aab", "abc")),
    "west": (-1, ("abc", "bba", "cab", "aac", "abc", "bca")),
}
_HOME_OFFSETS_M = ((-12.0, 16.0), (12.0, 16.0), (0.0, -20.0))  # from its pole


def built_in_street(settings: FeederSettings) -> FeederFile:
    """The street, as if it had been read from a file that has zero-sequence data."""
    network = ParsedNetwork(NAME, [Path(NAME)], by_phase=settings.phases != "balanced")
    network.notes.append("The feeder is the built-in street, which is made up.")
    network.sources.append(Source("the grid", "grid", _SOURCE_PU))
    network.kv |= {"grid": _MV_KV, "transformer": _LV_KV}
    network.positions |= {"grid": (0.0, -_SPAN_M), "transformer": (0.0, 0.0)}
    z_pu = _TRANSFORMER_Z * KVA_PER_PU / _TRANSFORMER_KVA
    dyn = ZeroSequence.blocked(far_z_pu=z_pu)
    network.add(ParsedBranch("transformer", "grid", "transformer", z_pu, limit_kva=_TRANSFORMER_KVA, zero=dyn))

    for arm, (direction, poles) in _ARMS.items():
        near = "transformer"
        for number, phases in enumerate(poles, 1):
            pole, x_m = f"{arm}{number}", direction * number * _SPAN_M
            _add_line(network, near, pole, _MAINS_OHM_PER_KM * _SPAN_M / 1e3, 3**0.5 * _LV_KV * _MAINS_AMPS)
            network.positions[pole] = x_m, 0.0
            for phase, (along_m, across_m) in zip(phases, _HOME_OFFSETS_M, strict=True):
                home = f"home{len(network.loads) + 1:02}"
                _add_line(network, pole, home, _SERVICE_OHM_PER_KM * _SERVICE_M / 1e3)
                network.positions[home] = x_m + along_m, across_m
                network.add_device(ParsedDevice(home, "load", home, complex(_LOAD_KW), (phase,), name=home))
            near = pole

    build = circuit_file if network.by_phase else reduce_network
    file = build(network, settings.base_kv, settings.root)
    return replace(file, files=[])


def _add_line(network: ParsedNetwork, near: str, far: str, z_ohm: complex, limit_kva: float | None = None) -> None:
    network.kv[far] = _LV_KV
    z_pu = z_ohm / _LV_KV**2
    network.add(ParsedBranch(far, near, far, z_pu, limit_kva=limit_kva, zero=ZeroSequence(_ZERO_RATIO * z_pu)))
