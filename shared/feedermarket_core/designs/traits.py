"""The plain facts about a market design that the scenario, the launcher and the tables need."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

from feedermarket_core.base import limits


class Feature(Enum):
    """Something that a scenario can ask for and a design may refuse. Its value is how errors name it."""

    AC_SAFE = "envelopes.ac_safe = true"
    UNTRADED = "market.limit_trading = false"
    FULL_USE = 'envelopes.safe_for = "full_use"'
    CURVES = "[inverters] with curves that a home follows"
    FAST_SOLVER = 'market.solver = "fast"'
    GENERAL_SOLVER = 'market.solver = "piqp", "clarabel" or "scs"'
    EXTERNAL_PARTICIPANTS = "bus.outside"
    HOLDING = 'bus.on_silence = "hold"'
    CUSTOM_PARTICIPANTS = "participants"
    UPSTREAM_LIMITS = "a limit on the upstream grid"
    SEVERAL_ROUNDS = "time.steps above 1"
    SHARED_WORKERS = "bus.aggregators_per_worker above 1"


@dataclass(frozen=True)
class Traits:
    """What a market design has and refuses, so that other code need not know which design it is."""

    name: str  # the value of market.clearing that picks it
    in_words: str = ""  # for a run's summary, as in "Ran 48 rounds, cleared by ADMM"
    refuses: Mapping[Feature, str] = field(default_factory=dict)  # each with the reason
    most_aggregators: int = limits.AGGREGATORS
    has_prices: bool = True  # without them there is no trade, no reactive power, no equilibrium and no case
    has_envelopes: bool = True  # without them the network is ignored, and exports have a fixed limit
    trades_limits: bool = True  # if not, each aggregator is posted prices of its own, net of its envelope's
    is_private: bool = False  # the coordinator is told capabilities and planned injections, and no offers
    has_node_agents: bool = False  # an agent at each node finds the prices, in place of the coordinator
    tie_break: Literal["by point", "by aggregator"] | None = None  # how tie-break levels are posted
    envelope_requests: int = 1  # the most in one attempt at a round

    @property
    def settles_shares(self) -> bool:
        """Whether there is a market in which each aggregator holds a share of every constraint."""
        return self.has_prices and self.has_envelopes

    @property
    def has_limit_market(self) -> bool:
        """Whether an aggregator may exceed its envelope by buying the unused part of others' envelopes."""
        return self.has_prices and self.trades_limits

    @property
    def setting(self) -> str:
        """The setting that picks it, as a scenario file has it."""
        return f'market.clearing = "{self.name}"' if self.trades_limits else Feature.UNTRADED.value
