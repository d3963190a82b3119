"""The market designs that a scenario can name, and the one place where its setting picks one."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from feedermarket_core.base.errors import RunError
from feedermarket_core.designs.ac_safe import AcSafe
from feedermarket_core.designs.admm import Admm
from feedermarket_core.designs.central import Central
from feedermarket_core.designs.design import MarketDesign
from feedermarket_core.designs.dynamic_limits import DynamicLimits
from feedermarket_core.designs.no_market import NoMarket
from feedermarket_core.designs.peer import PeerToPeer
from feedermarket_core.designs.traits import Feature, Traits
from feedermarket_core.designs.untraded import Untraded

DESIGNS: list[type[MarketDesign]] = [Central, Untraded, Admm, PeerToPeer, NoMarket, DynamicLimits]


class Rules(Protocol):
    """The settings that pick a design. A scenario's `[market]` table has them, and so has a run's setup."""

    @property
    def clearing(self) -> str: ...

    @property
    def limit_trading(self) -> bool: ...

    @property
    def solver(self) -> str: ...


def choose_design(rules: Rules, ac_safe: bool = False) -> MarketDesign:
    """The design that the settings name, wrapped in `AcSafe` if that is asked for and it has prices.

    A design that has no variant without limit trading is still returned. `refusals` then reports the conflict.
    """
    name = rules.clearing
    named = [design for design in DESIGNS if design.traits.name == name]
    if not named:
        raise RunError(f"this feedermarket has no market design {name[:100]!r}. Upgrade it.")
    chosen = next((design for design in named if design.traits.trades_limits == rules.limit_trading), named[0])
    return AcSafe(chosen(rules.solver)) if ac_safe and chosen.traits.has_prices else chosen(rules.solver)


def design_names() -> list[str]:
    return list(dict.fromkeys(design.traits.name for design in DESIGNS))


def refusals(traits: Traits, asked: Iterable[Feature]) -> Iterator[str]:
    """A sentence for each feature that the design refuses, with the designs that have it and the reason."""
    for feature in asked:
        if feature not in traits.refuses:
            continue
        able = dict.fromkeys(design.traits.name for design in DESIGNS if feature not in design.traits.refuses)
        if traits.name in able:
            problem = f"does not work with {traits.setting}"
        else:
            choices = " or ".join(f'"{name}"' for name in able)
            problem = f'needs market.clearing = {choices}, and it is "{traits.name}"'
        yield f"{feature.value} {problem}. {traits.refuses[feature]}"
