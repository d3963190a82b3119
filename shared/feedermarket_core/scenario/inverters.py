"""The homes' solar inverters: their ratings, and which of them follow the curves."""

from collections.abc import Sequence

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.designs.registry import refusals
from feedermarket_core.designs.traits import Feature
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.inverter import HomeInverters
from feedermarket_core.scenario.band import volts_to_neutral
from feedermarket_core.scenario.customers import LOW_VOLTAGE_KV
from feedermarket_core.scenario.feeder import LoadedFeeder
from feedermarket_core.scenario.placement import Placement
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.inverters import USUAL_VOLTS, InverterSettings

_SUITABLE = 0.93, 1.1  # a customer's nominal voltage over that of the curves. So those for 230 V suit 220 to 250 V


def ratings_kva(scenario: Scenario, placement: Placement, solar_kwp: Floats) -> Floats | None:
    """[H]: the rating of each home's inverter, for its `solar_kwp` [H]. None where inverters have no rating."""
    settings = scenario.inverters
    is_stated = ~np.isnan(placement.of_each_home("inverter_kva", np.nan))
    if not (settings.has_ratings or is_stated.any()):
        return None
    rating_kva = placement.of_each_home("inverter_kva", (settings.kva_per_kwp or 1.0) * solar_kwp)
    if (lacking := (rating_kva == 0) & (solar_kwp > 0)).any():
        names = listed(placement.ids[at] for at in placement.owner[lacking])
        raise InputError(
            f"fleet.file: inverter_kva is 0 for a home that has solar, in {names}. Give it a rating, or no solar."
        )
    return rating_kva


def home_inverters(
    scenario: Scenario, fleet: Fleet, ids: Sequence[str], nominal_volts: Sequence[Sequence[float]]
) -> tuple[HomeInverters | None, list[str]]:
    """The inverters that follow curves, or None if none does, and notes for the run.

    `ids` and `nominal_volts` have the custom participants too, after the aggregators of the `fleet`.
    """
    settings = scenario.inverters
    volt_var, volt_watt = settings.curves_in_use()
    if fleet.inverter_kva is None or not (volt_var or volt_watt):
        return None, []
    follows = (fleet.q_max_kvar == 0) & ~np.isin(ids[: len(fleet)], scenario.bus.outside)
    kva = np.pad(np.where(follows, fleet.inverter_kva, 0.0), (0, len(ids) - len(fleet)))
    if not kva.any():
        return None, []
    followers = listed(ids[at] for at in np.flatnonzero(kva).tolist())
    if problems := list(refusals(scenario.design().traits, [Feature.CURVES])):
        raise InputError(*(f"{problem} These trade no reactive power: {followers}." for problem in problems))
    base_volts, notes = bases_of_curves(settings, nominal_volts, kva)
    return HomeInverters(volt_var=volt_var, volt_watt=volt_watt, kva=kva.tolist(), base_volts=base_volts), notes


def bases_of_curves(
    settings: InverterSettings, nominal_volts: Sequence[Sequence[float]], kva: Floats
) -> tuple[list[float], list[str]]:
    """The voltage on the curves that equals 1 pu at each connection, and a note where that is not its real voltage."""
    usual_volts = settings.nominal_volts()
    low, high = (usual_volts * end for end in _SUITABLE)
    fitting = [next((volts for volts in candidates if low <= volts <= high), None) for candidates in nominal_volts]
    if usual_volts != USUAL_VOLTS and kva.any() and not any(fitting):
        names = " and ".join(f"inverters.{name}" for name in ("volt_var", "volt_watt") if getattr(settings, name))
        raise InputError(
            f"{names}: is for a supply of about {usual_volts:g} V, which no home has. Give volts from a phase to "
            f"neutral, and not percent. On other voltages, {USUAL_VOLTS:g} V stands for 1 pu."
        )
    notes = []
    if count := sum(volts is None for volts, rating in zip(fitting, kva, strict=True) if rating):
        notes.append(
            f"The inverters' curves are not meant for the voltage of {count:,} connections. There they act in pu, "
            f"with 1 pu for {usual_volts:g} V."
        )
    return [volts or usual_volts for volts in fitting], notes


def nominal_volts(
    loaded: LoadedFeeder, feeder: Feeder, nodes: Sequence[str], connections: Sequence[str] | None
) -> list[list[float]]:
    """For each aggregator, the voltages to neutral that curves may be meant for. Above 1 kV there are none."""
    if feeder.circuit and connections:
        of_customer = volts_to_neutral(feeder.circuit)
        return [of_customer[name] for name in connections]
    node_kv = loaded.file.node_kv if loaded.file else {}
    levels_kv = [node_kv.get(node, feeder.base_kv) for node in nodes]
    return [[1e3 * kv / 3**0.5] if kv < LOW_VOLTAGE_KV else [] for kv in levels_kv]
