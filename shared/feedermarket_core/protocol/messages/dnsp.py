"""The messages between the coordinator and the DNSP: envelopes and AC checks."""

from typing import Literal

from pydantic import ConfigDict

from feedermarket_core.base.packed import Matrix
from feedermarket_core.protocol.messages.base import Message

CLASS_TRAITS = ("size", "p_max_kw", "q_min_kvar", "q_max_kvar")


class _Classes(Message):
    node: list[str]
    """[C]: each class's node, or with phases its connection. A class is all aggregators there with the same limits.
    With phases or with no market, it is one aggregator."""
    size: list[int]
    p_max_kw: list[float]
    q_min_kvar: list[float]
    q_max_kvar: list[float]


class Request(_Classes):
    """A request for envelopes, with the export capability that (3) needs.

    With AC-safe envelopes that cannot be traded, each proposal has a request, and both have the same `attempt`.
    """

    optional = ("claim", "ac_error", "losses_kw", "load_kw", "import_max_kw", "homes", "bound")

    kind: Literal["request"] = "request"
    sender: Literal["coordinator"] = "coordinator"
    capability_kw: Matrix
    """The mean export capability of each class's members: [C, T], or [C, 1] where only the executed step gets
    envelopes."""
    claim: list[float] | None = None
    """[C]: each class's weight. If given, export envelopes are in proportion to it, and (3) is not solved."""
    ac_error: Matrix | None = None
    """With AC-safe limits, the correction under which this round cleared, as in `ac_check`."""
    losses_kw: list[float] | None = None
    load_kw: Matrix | None = None
    """For limits in kW, the mean uncontrolled import of each class's members, in the shape of `capability_kw`."""
    import_max_kw: list[float] | None = None
    """[C]: for limits in kW, the mean import limit of the members' connections."""
    homes: list[float] | None = None
    """[C]: for limits in kW, the members' mean number of homes."""
    bound: Matrix | None = None
    """With phases, the bounds to share out, after any relaxation and AC correction: [M, T] or [M, 1]."""


class EnvelopeNotice(_Classes):
    """The operating envelopes that the DNSP issues: by problem (3), as export and import limits in kW, or both.

    A class's share of a constraint is the larger of the constraint's level and what the class's point (p, q) uses.
    With phases or with no market, `p_kw` is the export limit, and the share is the level plus the most that the class's
    two limits use.
    """

    model_config = ConfigDict(title="Envelopes")  # as its published schema names it

    optional = ("import_kw", "export_limit_kw", "import_limit_kw")

    kind: Literal["envelopes"] = "envelopes"
    sender: Literal["dnsp"] = "dnsp"
    p_kw: Matrix
    """The active power of each class's point, in the shape of the request's `capability_kw`."""
    q_kvar: Matrix
    level: Matrix
    """[M, 1]: each constraint's level in the step that is executed. Later levels follow from the points, as shares add
    up to the bound."""
    import_kw: float | None = None
    """Where envelopes cannot be traded, each share also covers this import."""
    export_limit_kw: Matrix | None = None
    """Each class's export limit: in the shape of `p_kw`, or [C, 1] beside the shares of (3). Shares of (3) that cannot
    be traded have none."""
    import_limit_kw: Matrix | None = None
    """Each class's import limit, in the same shape."""


class Proposal(Message):
    """A dispatch for the DNSP to check in AC before its prices are posted.

    It is sent with AC-safe limits, and where homes follow inverter curves. For the curves alone, it covers only the
    step that is executed. Its `attempt` counts the proposals of its round.
    """

    optional = ("solar_kw",)

    kind: Literal["proposal"] = "proposal"
    sender: Literal["coordinator"] = "coordinator"
    node_kw: Matrix
    """[K, T]: the injection at each connection point."""
    node_kvar: Matrix
    solar_kw: Matrix | None = None
    """[N, T]: where homes follow inverter curves, each aggregator's planned solar output."""


class AcCheck(Message):
    """The result of an AC power flow of the proposal that has the same `attempt`."""

    optional = ("inverter_kvar", "volt_watt_kw", "rating_kw", "settings")

    kind: Literal["ac_check"] = "ac_check"
    sender: Literal["dnsp"] = "dnsp"
    ac_error: Matrix
    """[G, T]: the linear model's value less the AC power flow's. The rows are v² (kV²) at each constrained node, and
    then kVA in each rated line. With phases, v² is across each customer's ports, and kVA is for each monitored
    rating."""
    losses_kw: list[float]
    """[T]: the losses in the lines."""
    carried: bool
    """Whether the first step has an AC solution at all."""
    inverter_kvar: list[float] | None = None
    """[N]: where homes follow inverter curves, the reactive power that Volt-VAr gives in the first step."""
    volt_watt_kw: list[float] | None = None
    """[N]: the planned solar that Volt-Watt takes away in that step."""
    rating_kw: list[float] | None = None
    """[N]: the planned solar that the rating takes away, to leave room for the reactive power."""
    settings: list[float] | None = None
    """Where homes follow inverter curves, the controls' settings in that step."""
