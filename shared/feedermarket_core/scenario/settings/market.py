"""The market's rules."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, field_serializer, model_validator

from feedermarket_core.base.errors import did_you_mean
from feedermarket_core.base.validation import Checked, Positive, Size
from feedermarket_core.designs.registry import design_names
from feedermarket_core.scenario.settings.kinds import Share

Solver = Literal["auto", "fast", "scs", "clarabel", "piqp"]


def _is_a_design(name: Any) -> Any:
    if name not in (known := design_names()):
        raise ValueError(f"{name!r:.60} is not one of {', '.join(known)}.{did_you_mean(str(name), known)}")
    return name


class MarketSettings(Checked):
    """The market's rules, and how its prices are found."""

    clearing: Annotated[str, BeforeValidator(_is_a_design)] = "central"
    """The market design. "central": the coordinator gets every aggregator's data, and finds the prices in one
    optimisation. "admm": it finds them by iteration (ADMM), and gets only planned injections. "peer": there is no
    coordinator, and neighbouring nodes clear a single window among themselves. "envelopes": there is no market, and
    each home pays the upstream tariff and stays within dynamic export and import limits. "none": no market either, and
    a fixed export limit."""

    solver: Solver = "auto"
    """The solver of central clearing. "fast" is the built-in interior point method. "auto" tries "fast", "piqp",
    "clarabel" and "scs" in turn, until one's answer passes the checks of feasibility and optimality. A named solver has
    no fallback."""

    reactive_trading: bool = True
    """Whether aggregators trade reactive power. If not, their reactive power follows any Volt-VAr curve, or else is
    zero."""

    limit_trading: bool = True
    """Whether an aggregator may sell the unused part of its operating envelope to others. If not, each must stay within
    its own envelope."""

    export_limit_kw: Size = 5.0
    """The fixed export limit of a home (kW). It applies with "none" clearing, and to homes that do not join the
    market."""

    lost_load_c_per_kwh: Positive = 1500.0
    """Value of lost load: the cost of each kWh of load that is shed (c/kWh)."""


class EnvelopeSettings(Checked):
    """The dynamic operating envelopes that the network operator (DNSP) issues.

    In a market on a balanced model, an envelope is a share of each voltage and thermal constraint. In a per-phase
    model, or with no market, it is an export and an import limit in kW.
    """

    export_kept: Share = 0.999
    """Share of the largest feasible total export that the envelopes must still allow. The rest is given up to make the
    shares of the constraints more equal, which shifts income between aggregators. Export and import limits in kW do not
    use it."""

    sharing: Literal["paper", "equal_kw", "solar"] = "paper"
    """How the network's capacity is divided. "equal_kw" gives every home the same export. "solar" gives exports in
    proportion to the size of each home's solar. "paper" makes the shares of the constraints as equal as export_kept
    allows, and puts export limits in kW in proportion to what each home could export."""

    safe_for: Literal["any_use", "full_use"] = "any_use"
    """The cases in which the export and import limits must keep the network within its limits. "any_use" covers
    whatever each home does within its own limits. "full_use" is the usual, weaker test, which covers two cases: all
    homes at their export limit, and all at their import limit."""

    export_max_kw: Size | None = None
    """Cap on the export of a home that has an envelope, whatever the network could take (kW). Unset, only
    fleet.connection_kw caps it."""

    ac_safe: bool = False
    """Whether the market's linear constraints are corrected by an AC power flow, until the executed step meets the
    voltage and thermal limits in AC. It works with "central" clearing, whether or not envelopes are traded, and with
    "admm" clearing. Export and import limits in kW are always found in AC. So with "envelopes" clearing, this only
    decides whether a limit that the background load already violates is relaxed by the AC power flow or by the linear
    model. Unset, it is on with a per-phase model or a preset, where the market design allows it, and otherwise off."""

    @property
    def stated_ac_safe(self) -> bool | None:
        """`ac_safe`, or None where it is unset."""
        return self.ac_safe if "ac_safe" in self.model_fields_set else None

    @field_serializer("ac_safe")
    def _unset_is_written_as_null(self, _: bool) -> bool | None:
        return self.stated_ac_safe

    @model_validator(mode="before")
    @classmethod
    def _null_is_read_as_unset(cls, content: Any) -> Any:
        if isinstance(content, dict) and content.get("ac_safe") is None:
            return {name: value for name, value in content.items() if name != "ac_safe"}
        return content
