"""The voltage band, from the settings in pu, or from those in volts for customers below 1 kV."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import ceil, floor

from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.network.circuit import EARTH, PHASES, Bus, Circuit, Customer
from feedermarket_core.scenario.customers import LOW_VOLTAGE_KV, is_low_voltage
from feedermarket_core.scenario.settings.grid import FeederSettings

USUAL_BAND_PU = 0.95, 1.05
CLEARANCE_PU = 0.01  # between the base case's voltages and a band that is widened for them

# A limit in volts applies to a customer if it is in this range of its nominal voltage. So 216 to 253 V applies to
# customers of 220 to 250 V, but not to those of 277 V.
_FITTING_PU = {"v_min": (0.7, 1.09), "v_max": (0.92, 1.35)}

Band = tuple[float, float]


def stated_band(settings: FeederSettings) -> Band:
    """The band in pu, with the usual value for an end that is unset."""
    return settings.v_min_pu or USUAL_BAND_PU[0], settings.v_max_pu or USUAL_BAND_PU[1]


def band_around(settings: FeederSettings, lowest_pu: float, highest_pu: float) -> dict[str, float]:
    """The user's band in pu. An end that is unset is the usual one, widened until it clears these voltages."""
    return {
        "v_min_pu": settings.v_min_pu or min(USUAL_BAND_PU[0], floor(1e3 * (lowest_pu - CLEARANCE_PU) + 1e-6) / 1e3),
        "v_max_pu": settings.v_max_pu or max(USUAL_BAND_PU[1], ceil(1e3 * (highest_pu + CLEARANCE_PU) - 1e-6) / 1e3),
    }


def customer_bands(circuit: Circuit, settings: FeederSettings) -> tuple[list[Customer], Band, list[str]]:
    """The customers with the bands that the volts give them, the feeder's band, and notes."""
    if not _volts(settings):
        return circuit.customers, stated_band(settings), []
    bases = volts_to_neutral(circuit)
    customers = []
    for customer in circuit.customers:
        base_volts = next((volts for volts in bases[customer.name] if _fits(settings, volts)), None)
        band = {"band_pu": _band_on(settings, base_volts)} if base_volts else {}
        customers.append(customer.model_copy(update=band))

    bands = Counter(customer.band_pu for customer in customers if customer.band_pu)
    if not bands:
        raise _fit_nobody(settings, (each.base_volts for each in customers if bases[each.name]))
    others = [customer for customer in customers if not customer.band_pu]
    if not others:
        _refuse_both_units(settings, "and every customer is below 1 kV and takes the volts")
        return customers, bands.most_common(1)[0][0], []
    low, high = stated_band(settings)
    note = (
        f"{len(others):,} customers, at {_volts_text(customer.base_volts for customer in others)}, keep the band of "
        f"{low:g} to {high:g} pu, since the band in volts is not meant for their voltage."
    )
    return customers, (low, high), [note]


def with_band_in_pu(settings: FeederSettings, customers_kv: Sequence[float]) -> tuple[FeederSettings, list[str]]:
    """The settings of a balanced model, with any volts in pu, and notes. `customers_kv` are between phases."""
    volts = _volts(settings)
    if not volts:
        return settings, []
    _refuse_both_units(settings, "but a balanced model has one band for all nodes")
    bases = [1e3 * kv / 3**0.5 for kv in customers_kv if kv < LOW_VOLTAGE_KV]
    fitting = Counter(base for base in bases if _fits(settings, base))
    if not fitting:
        raise _fit_nobody(settings, bases)
    base_volts = fitting.most_common(1)[0][0]
    _band_on(settings, base_volts)
    in_pu = {f"{end}_pu": value / base_volts for end, value in volts.items()}
    ends = " and ".join(f"{value:g} V is {value / base_volts:.4f} pu" for value in volts.values())
    note = f"On the customers' base of {base_volts:.1f} V, {ends}. A balanced model holds all its nodes to that."
    return settings.model_copy(update=in_pu), [note]


def volts_to_neutral(circuit: Circuit) -> dict[str, list[float]]:
    """By customer, the nominal voltages that a value in volts may be meant for. Above 1 kV there are none."""
    buses = {bus.name: bus for bus in circuit.buses}
    labels = [label for bus in circuit.buses for label in bus.conductors]
    return {
        customer.name: _bases_to_neutral(customer, bus, labels) if is_low_voltage(bus := buses[customer.bus]) else []
        for customer in circuit.customers
    }


def _volts(settings: FeederSettings) -> dict[str, float]:
    """The ends of the band that are stated in volts."""
    return {end: volts for end in _FITTING_PU if (volts := getattr(settings, f"{end}_volts"))}


def _bases_to_neutral(customer: Customer, bus: Bus, labels: Sequence[int]) -> list[float]:
    """The voltages that the volts may be meant for.

    A port between phases has √3 times the voltage to neutral, and one across a centre tap twice that voltage. The
    volts may also be meant for the port itself, as in a 230 V network that has no neutral.
    """
    if not all(conductor != EARTH and 1 <= labels[conductor] <= len(PHASES) for conductor in customer.ports[0]):
        return [customer.base_volts]
    factor = min((3**0.5, 2.0), key=lambda factor: abs(customer.base_volts / bus.base_volts - factor))
    return [customer.base_volts / factor, customer.base_volts]


def _fits(settings: FeederSettings, base_volts: float) -> bool:
    """Whether the band in volts is plausible for customers of this nominal voltage."""
    return all(
        _FITTING_PU[end][0] <= volts / base_volts <= _FITTING_PU[end][1] for end, volts in _volts(settings).items()
    )


def _band_on(settings: FeederSettings, base_volts: float) -> Band:
    """The band in pu of this base. An end that is not stated in volts is as for the rest of the feeder."""
    low, high = stated_band(settings)
    low = settings.v_min_volts / base_volts if settings.v_min_volts else low
    high = settings.v_max_volts / base_volts if settings.v_max_volts else high
    if not low < high:
        raise InputError(
            f"feeder: on the customers' base of {base_volts:.1f} V, the band would go from {low * base_volts:.1f} V "
            f"down to {high * base_volts:.1f} V. Set both v_min_volts and v_max_volts."
        )
    return low, high


def _refuse_both_units(settings: FeederSettings, why: str) -> None:
    if twice := [end for end in _volts(settings) if getattr(settings, f"{end}_pu")]:
        raise InputError(*(f"feeder: has both {end}_volts and {end}_pu, {why}. Keep one." for end in twice))


def _fit_nobody(settings: FeederSettings, bases: Iterable[float]) -> InputError:
    """The error for a band in volts that suits none of the customers' nominal voltages, `bases`."""
    stated = " and ".join(f"feeder.{end}_volts = {volts:g}" for end, volts in _volts(settings).items())
    if nominal := _volts_text(bases):
        return InputError(
            f"{stated}: suits no customer. Those below 1 kV have a nominal voltage of {nominal}. Give volts from a "
            "phase to neutral."
        )
    return InputError(f"{stated}: is for customers below 1 kV, and the feeder has none. Use v_min_pu and v_max_pu.")


def _volts_text(bases: Iterable[float]) -> str:
    return listed(f"{volts:,.0f} V" for volts in sorted(set(bases)))
