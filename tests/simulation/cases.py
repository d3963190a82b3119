"""The scenarios that are simulated: every design that promises recovery, and all that a round hands on to the next."""

from dataclasses import dataclass, field

from tests import circuits, lane
from tests.stack import SMALL

BALANCED = SMALL | {"fleet.aggregators": 4, "feeder.base_kv": 0.3, "time.steps": 4, "time.horizon": 3}
AC_SAFE = {"envelopes.ac_safe": True}
ADMM = {"market.clearing": "admm"}
UNTRADED = {"market.limit_trading": False, "upstream.connected": True}
ENVELOPES = {"market.clearing": "envelopes", "upstream.connected": True}
NO_MARKET = {"market.clearing": "none", "upstream.connected": True}
PHYSICAL = {"storage.model": "physical", "storage.self_discharge_per_day": 0.05}
HOLD = {"bus.on_silence": "hold"}
CURVES = {"market.reactive_trading": False, "inverters.curves": "australia_a"}
HEAT_PUMP = {"participants": [{"model": "feedermarket.participants:HeatPump", "node": "8"}]}

# Workers that are held at each stage of a round, two of them at once, and one in two rounds running.
SILENCES = (
    {"kind": "trade", "step": 0, "attempt": 0, "sender": "a001"},
    {"kind": "offer", "step": 1, "sender": "a002"},
    {"kind": "offer", "step": 1, "sender": "a003"},
    {"kind": "offer", "step": 2, "sender": "a002"},
)


def on_the_lane(folder):
    """Four wires at low voltage, where the band binds."""
    return lane.settings_in(folder)


def in_the_country(folder):
    """Regulators and a capacitor, whose settings pass from round to round."""
    return circuits.settings_in(folder, circuits.COUNTRY, circuits.COUNTRY_FLEET)


def balanced(folder):
    return BALANCED


@dataclass(frozen=True)
class Case:
    feeder: callable  # writes its files into a folder, and gives its settings
    settings: dict = field(default_factory=dict)
    silences: tuple = ()  # the fields of messages that never arrive, with faults or without


CASES = {
    "central": Case(balanced),
    "untraded": Case(balanced, UNTRADED),
    "admm": Case(balanced, ADMM | {"time.steps": 3}),
    "envelopes": Case(balanced, ENVELOPES | PHYSICAL),
    "no-market": Case(balanced, NO_MARKET | PHYSICAL),
    "ac-central": Case(balanced, AC_SAFE),
    "ac-untraded": Case(balanced, AC_SAFE | UNTRADED | {"time.steps": 3}),
    "ac-admm": Case(balanced, AC_SAFE | ADMM | {"time.steps": 2}),
    "phases-central": Case(on_the_lane),
    "phases-ac-central": Case(in_the_country, AC_SAFE),
    "phases-ac-untraded": Case(on_the_lane, AC_SAFE | UNTRADED | {"time.steps": 3}),
    "phases-ac-admm": Case(on_the_lane, AC_SAFE | ADMM | {"time.steps": 2}),
    "phases-ac-curves": Case(on_the_lane, AC_SAFE | CURVES),
    "phases-envelopes": Case(in_the_country, ENVELOPES),
    "phases-no-market": Case(in_the_country, NO_MARKET | CURVES),
    "held": Case(balanced, HOLD, SILENCES),
    "held-physical-ac": Case(balanced, HOLD | PHYSICAL | AC_SAFE, SILENCES),
    "external": Case(balanced, {"bus.outside": ["a003"]}),
    "custom": Case(balanced, ADMM | HEAT_PUMP | {"time.steps": 2}),
}
