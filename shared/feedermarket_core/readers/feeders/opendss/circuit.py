"""Read an OpenDSS script phase by phase."""

import math
from collections import Counter
from pathlib import Path

import numpy as np

from feedermarket_core.base.arrays import Phasors
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import Bus, Circuit
from feedermarket_core.network.phased.admittance import Admittance, Impedance
from feedermarket_core.network.phased.outline import outlined
from feedermarket_core.readers.feeders.opendss import controls
from feedermarket_core.readers.feeders.opendss.bases import Bases, NoLoad
from feedermarket_core.readers.feeders.opendss.customers import Customers
from feedermarket_core.readers.feeders.opendss.description import ROOT_3, Description, port_volts
from feedermarket_core.readers.feeders.opendss.engine.solutions import Repair
from feedermarket_core.readers.feeders.opendss.findings import Findings
from feedermarket_core.readers.feeders.opendss.read import solved_script
from feedermarket_core.readers.feeders.opendss.wiring import Wiring
from feedermarket_core.readers.feeders.result import LARGE_ERROR_PU, FeederFile, Load

_NOTED_ERROR_PU = 5e-4


def read_opendss_circuit(path: Path, base_kv: float | None = None, root: str | None = None) -> FeederFile:
    """Read the part of the circuit that the source at `root` supplies. `base_kv` must be one of its voltage levels."""
    file, repairs = _read(*solved_script(path, by_phase=True), base_kv, root)
    if repairs:
        file, _ = _read(*solved_script(path, by_phase=True, repairs=repairs), base_kv, root)
    return file


def _read(
    solved: Description, findings: Findings, base_kv: float | None, root: str | None
) -> tuple[FeederFile, list[Repair]]:
    """Convert a solved circuit. Also returns the repairs with which OpenDSS must solve it again to match the model."""
    wiring = Wiring(solved, root, controls.switched_capacitors(solved), findings)
    regulators, capacitors = controls.translate_controls(solved, wiring, findings)
    network = Circuit(
        buses=[Bus(name=bus, base_volts=1.0, conductors=labels) for bus, labels in wiring.labels.items()],
        elements=wiring.elements(),
        sources=wiring.norton_sources(),
        customers=[],
        regulators=regulators,
        capacitors=capacitors,
    )
    no_load = NoLoad(wiring, _no_load_volts(network, findings))
    bases = Bases(solved, wiring, no_load, findings)
    base_kv = _chosen_level(bases, base_kv, findings)
    customers = Customers(solved, wiring, no_load, bases, findings)
    buses = [bus.model_copy(update={"base_volts": bases.volts[bus.name]}) for bus in network.buses]
    circuit = network.model_copy(update={"buses": buses, "customers": customers.customers})

    _note_models(solved, customers, findings)
    stated = {bus: solved["buses"][bus]["position"] for bus in wiring.labels}
    positions = {bus: xy for bus, xy in stated.items() if xy and math.isfinite(sum(xy))}
    loads = [device for device in customers.devices if device.name.startswith("load.") and (device.kw or device.kvar)]
    file = FeederFile(
        format="OpenDSS",
        feeder=outlined(circuit, wiring.root, positions, base_kv),
        loads=[Load(circuit.customers[load.customer].bus, -load.kw, -load.kvar) for load in loads],
        notes=findings.notes(),
        files=findings.files,
        warnings=findings.warnings(),
        devices=customers.devices,
        reference_port_volts={
            customer.name: [port_volts(solved["volts"], port) for port in ports]
            for customer, ports in zip(customers.customers, customers.ports, strict=True)
        },
    )
    return file, customers.repairs


def _no_load_volts(network: Circuit, findings: Findings) -> Phasors:
    """The conductors' voltages with no load, with regulators at a tap of 1 and switched capacitors off."""
    admittance = Admittance(network)
    settings = np.array([1.0] * len(network.regulators) + [0.0] * len(network.capacitors))[:, None]
    try:
        return Impedance(admittance, settings).volts(admittance.source_amps(), np.zeros(1, np.int64))[:, 0]
    except (InputError, np.linalg.LinAlgError):
        raise findings.refusal("a part of the circuit has no path to the earth or to a source.") from None


def _chosen_level(bases: Bases, wanted_kv: float | None, findings: Findings) -> float:
    """The feeder's nominal kV: the wanted level, or else the one with the most buses."""
    counts = Counter(float(f"{volts * ROOT_3 / 1e3:.12g}") for volts in bases.volts.values())
    levels = listed(f"{kv:g}" for kv in sorted(counts, reverse=True))
    for kv in counts:
        if not 1e-3 <= kv <= 1e3:
            raise findings.refusal(f"a nominal voltage of {kv:g} kV is not between 0.001 and 1,000. Is it in volts?")
    fitting = [*counts, *(volts * ROOT_3 / 1e3 for volts in bases.rated_volts.values())]
    if wanted_kv is not None and not any(math.isclose(kv, wanted_kv, rel_tol=1e-4) for kv in fitting):
        raise findings.refusal(
            f"feeder.base_kv is {wanted_kv:g}, but the file's buses are at {levels} kV. Leave it unset."
        )
    if len(counts) > 1:
        findings.note_that(f"The voltage levels are {levels} kV.")
    return wanted_kv or max(counts, key=lambda kv: (counts[kv], -kv))


def _note_models(solved: Description, customers: Customers, findings: Findings) -> None:
    """Add notes on where the file's own load models differ from constant power, and by how much."""
    for what, name, factor in (
        ("Loads", "loadmult", solved["load_mult"]),
        ("Generators", "genmult", solved["gen_mult"]),
    ):
        if factor != 1:
            findings.note_that(f"{what} are multiplied by the file's {name} of {factor:g}.")
    findings.note("Connected between phases, as their neutral floats", *solved["reconnected"])
    findings.warn(
        "These are rated far from their bus's voltage. They keep their stated power, which they do not in OpenDSS",
        *solved["rerated"],
    )
    findings.warn("Generators do not hold their voltage, and keep their solved kvar", *solved["holding_voltage"])
    if not solved["is_constant_power"]:
        findings.warn_that(
            "OpenDSS finds no solution with the file's loads at constant power, which is how they are modelled. "
            "The voltages to compare with are those of the file's own load models."
        )
    gaps_pu = [
        (abs(port_volts(solved["volts"], port) - port_volts(solved["own_volts"], port)) / customer.base_volts, at)
        for at, customer in enumerate(customers.customers)
        for port in customers.ports[at]
    ]
    gap_pu, worst = max(gaps_pu, default=(0.0, 0))
    if gap_pu >= _NOTED_ERROR_PU:
        say = findings.warn_that if gap_pu >= LARGE_ERROR_PU else findings.note_that
        say(
            "Loads and generation are taken as constant power. With the file's own models of them, "
            f"OpenDSS's voltage at the file's load differs by up to {gap_pu:.4f} pu, at customer "
            f"{customers.customers[worst].name}."
        )
