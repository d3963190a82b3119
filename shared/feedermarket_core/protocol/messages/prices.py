"""The prices of a round."""

from typing import Literal

from feedermarket_core.base.packed import Matrix
from feedermarket_core.protocol.messages.base import Message


class PriceNotice(Message):
    """The prices of a round, which are the duals of (6), and the tie-break of the step that is executed."""

    optional = (
        "own_c_per_kwh",
        "own_c_per_kvarh",
        "slope",
        "residuals",
        "export_limit_kw",
        "import_limit_kw",
        "withheld_kw",
    )

    kind: Literal["prices"] = "prices"
    sender: Literal["coordinator"] = "coordinator"
    energy_c_per_kwh: list[float]
    """[T]: the price of energy, λ. With no market, the import tariff."""
    reactive_c_per_kvarh: list[float]
    """[T]: the price of reactive power, γ."""
    priced_limits: list[str]
    """The constraints that have a price in any step."""
    limit_c: Matrix
    """[priced limits, T]: each one's price β, in cents per unit of the constraint, for a step."""
    node_c_per_kwh: Matrix
    """[K, T]: the locational marginal price at each connection point. It is λ less the cost of the constraints that a
    kWh injected there uses."""
    node_c_per_kvarh: Matrix
    """[K, T]: the same for a kvarh."""
    tie_c_per_kwh: float
    """Prices that are this close count as equal."""
    p_level: list[float]
    """[K]: the tie-break. Of its optimal range, an aggregator takes the point nearest to level × (p_max - p_min). Where
    envelopes cannot be traded it is [N], and where there are no ties to break it is empty."""
    q_level: list[float]
    own_c_per_kwh: Matrix | None = None
    """[N, T]: each aggregator's individual price. Where envelopes cannot be traded, it is net of the prices of the
    aggregator's envelope. In private clearing, it is the last signal."""
    own_c_per_kvarh: Matrix | None = None
    slope: Matrix | None = None
    """[2, T]: in private clearing, the slope of the last signal."""
    residuals: Matrix | None = None
    """[iterations, 3]: in private clearing, the residual of the balance, that of the constraints, and the dual
    residual."""
    export_limit_kw: Matrix | None = None
    """[N, T]: with dynamic envelopes and no market, each aggregator's export limit."""
    import_limit_kw: Matrix | None = None
    withheld_kw: list[float] | None = None
    """[N]: with no market, the solar that an aggregator leaves out of its plan for this step, since its inverter would
    curtail it."""
    held: list[str]
    """The workers that missed the deadline, and are cleared with a default offer in this attempt."""
    solver: str
    failed_solvers: list[str]
    """Each solver that was tried first and failed, with the cause."""
    iterations: int
    solve_s: float
    certificate: dict[str, float]
