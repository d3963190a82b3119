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
    """The rules, and how prices are found."""

    clearing: Annotated[str, BeforeValidator(_is_a_design)] = "central"
    """The market design. "central": the coordinator is told everything. "admm": it is told only planned injections.
    "peer": neighbouring nodes clear one window among themselves. "envelopes": no market, and each home pays the
    upstream tariff and keeps inside dynamic export and import limits. "none": the same, with a fixed export limit."""

    solver: Solver = "auto"
    """The solver of central clearing. "auto" tries "fast", "piqp", "clarabel" and "scs" until one is certified. A named
    solver has no fallback."""

    reactive_trading: bool = True
    """Whether aggregators trade reactive power. If not, theirs follows any inverter curves, or else is zero."""

    limit_trading: bool = True
    """Whether aggregators trade their envelopes. If not, each must stay inside its own."""

    export_limit_kw: Size = 5.0
    """The fixed export limit of a home (kW): with "none" clearing, and for homes that do not join the market."""

    lost_load_c_per_kwh: Positive = 1500.0
    """The cost of load that is shed (c/kWh)."""


class EnvelopeSettings(Checked):
    """The operating envelopes that the DNSP issues."""

    export_kept: Share = 0.999
    """Share of the largest total export that the envelopes of problem (3) must allow. The rest is given up to make them
    more even, which moves incomes. Export and import limits in kW do not use it."""

    sharing: Literal["paper", "equal_kw", "solar"] = "paper"
    """How the network's capacity is shared among envelopes: "equal_kw" for every home, in proportion to the size of
    the "solar", or as in the "paper". That is by problem (3), and for export limits in kW in proportion to what each
    home could export."""

    safe_for: Literal["any_use", "full_use"] = "any_use"
    """What the export and import limits are safe for: "any_use", whatever each home does inside its limits, or the
    usual and weaker "full_use", with all homes at their export limit and all at their import limit."""

    export_max_kw: Size | None = None
    """The most that a home with an envelope may export, whatever the network could take (kW). Unset, its connection
    limits it."""

    ac_safe: bool = False
    """Whether a market's constraints are corrected by an AC power flow until the executed step holds on the real
    feeder. It works with "central" clearing, whether or not envelopes are traded, and with "admm" clearing. Export and
    import limits in kW are found in AC either way, so with "envelopes" clearing it only decides whether limits that the
    street breaks move by the AC flow or the linear model. Unset, it is on with phases or a preset, where the market
    design allows it, and otherwise off."""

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
