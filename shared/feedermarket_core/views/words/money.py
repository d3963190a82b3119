"""Money in words."""

from typing import Any

# Each party, by its key in the account.
PARTIES = {
    "homes_c": "homes",
    "upstream_c": "upstream grid",
    "retailer_margin_c": "retailer's margin",
    "network_charges_c": "network charges",
    "congestion_rent_c": "congestion rent",
    "losses_c": "losses",
}


def in_dollars(summary: dict[str, Any]) -> tuple[float, str]:
    """The factor from a home's cents over the run to the dollars that are shown, and the time that those are for.

    Part of a day is not scaled up, since the rest of the day would be unlike it.
    """
    hours = summary["hours"]
    if hours >= 24:
        return 0.24 / hours, "a day"
    return 0.01, f"over {hours:.4g} h"


def dollars(value: float) -> str:
    """Such as "-$1,234.50"."""
    sign = "-" if round(value, 2) < 0 else ""
    return f"{sign}${abs(value):,.2f}"
