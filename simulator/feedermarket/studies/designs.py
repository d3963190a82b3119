"""The four variants of `compare --designs`: the two rules that networks use today, and two markets."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from feedermarket_core.designs.registry import choose_design
from feedermarket_core.designs.traits import Feature
from feedermarket_core.scenario.file import load_scenario
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.charges import ChargeSettings

FIXED_LIMIT, DYNAMIC_ENVELOPES, NO_REACTIVE, FULL_MARKET = NAMES = (
    "fixed limit",
    "dynamic envelopes",
    "market without reactive trading",
    "full market",
)
OWN_KEYS = ("market.clearing", "market.reactive_trading")

_BASELINES = {FIXED_LIMIT: "none", DYNAMIC_ENVELOPES: "envelopes"}
# The settings by which a variant does without a feature that its design refuses.
_WITHOUT: dict[Feature, dict[str, Any]] = {
    Feature.AC_SAFE: {"envelopes.ac_safe": False},
    Feature.UNTRADED: {"market.limit_trading": True},
    Feature.GENERAL_SOLVER: {"market.solver": "auto"},  # a design that refuses those takes no named solver at all
    Feature.EXTERNAL_PARTICIPANTS: {"bus.outside": []},
    Feature.HOLDING: {"bus.on_silence": "stop"},
    Feature.UPSTREAM_LIMITS: {"upstream.import_max_kw": None, "upstream.export_max_kw": None},
}


def scenario_of(name: str, path: Path | None, settings: Mapping[str, Any]) -> Scenario:
    """The scenario in `path`, with these `settings`, under the design of that name."""
    base = load_scenario(path, {**settings, "market.reactive_trading": True})
    clearing = _BASELINES.get(name) or _market_clearing(base, trades_reactive=name == FULL_MARKET)
    changes: dict[str, Any] = {"market.clearing": clearing, "market.reactive_trading": name == FULL_MARKET}
    for feature in choose_design(base.market.model_copy(update={"clearing": clearing})).traits.refuses:
        changes |= _WITHOUT.get(feature, {})
    return load_scenario(path, {**settings, **changes})


def _market_clearing(base: Scenario, trades_reactive: bool) -> str:
    """The scenario's own way to clear a market where that can run the variant, and else central clearing."""
    traits = base.design().traits
    follows_curves = any(base.inverters.curves_in_use()) and not trades_reactive
    cannot = Feature.SEVERAL_ROUNDS in traits.refuses or (follows_curves and Feature.CURVES in traits.refuses)
    return traits.name if traits.has_prices and not cannot else "central"


def notes(designs: Sequence[tuple[str, Scenario]]) -> Iterator[str]:
    """What about the scenario shapes the result of these variants, each a name and a scenario."""
    markets = [scenario for name, scenario in designs if name not in _BASELINES]
    if not markets:
        return
    lacking = []
    if not any(scenario.upstream.connected for scenario in markets):
        lacking.append("There is no upstream grid, so with no market a home can neither buy nor sell.")
    if not any(any(scenario.inverters.curves_in_use()) for scenario in markets):
        lacking.append("The homes' inverters have no Volt-VAr or Volt-Watt curves, unlike those on many real networks.")
    if lacking:
        yield " ".join([*lacking, "For the homes, inverters and tariff of today, add --set preset=australia."])
    if any(scenario.envelopes.safe_for == "any_use" for scenario in markets):
        yield (
            "The dynamic envelopes are safe for any use, so they are tighter than those that most networks issue. For "
            "the usual rule, add --set envelopes.safe_for=full_use."
        )
    if any(not scenario.market.limit_trading for scenario in markets):
        yield "With market.limit_trading = false, neither market trades limits."
    if any((each.upstream.import_max_kw, each.upstream.export_max_kw) != (None, None) for each in markets):
        yield "The limits on the upstream grid hold only in the two markets."
    if all(scenario.upstream.connected and scenario.network_charges == ChargeSettings() for scenario in markets):
        yield (
            "There are no network charges, so homes keep all that they save by trading with their neighbours, and the "
            "retailer loses it. [network_charges] sets what the network is paid."
        )
