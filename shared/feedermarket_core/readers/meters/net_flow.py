"""Which of a meter's flows give its net import. Each function takes the kWh of each role, [intervals]."""

import re
from collections.abc import Sequence

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.meters.flows import Flow, MeterContext

_INTERVALS_EXAMINED = 5000


def true_roles(flows: Sequence[Flow], kwh: dict[str, Floats], context: MeterContext) -> dict[str, str]:
    """The roles that are others in truth. What a bill calls consumption is import, and its generation may be export."""
    roles = set(kwh)
    renamed = {}
    if roles == {"load", "export"}:
        renamed = {"load": "import"}
    elif not context.first_release and not any(
        flow.quantity.stated for flow in flows if flow.quantity.role in ("load", "solar")
    ):
        if roles == {"load", "export", "solar"} and _stops_during(kwh["load"], kwh["export"]):
            renamed = {"load": "import"}
        elif roles == {"load", "solar"} and _may_be_export(flows) and _stops_during(kwh["load"], kwh["solar"]):
            renamed = {"load": "import", "solar": "export"}
    for flow in flows:
        if role := renamed.get(flow.quantity.role):
            context.notes.gather(f"Taken for {role} after all, as it is measured at the grid", repr(flow.quantity.name))
            if flow.quantity.key:
                context.notes.roles[flow.quantity.key] = role
    return renamed


def _may_be_export(flows: Sequence[Flow]) -> bool:
    names = [flow.quantity.name for flow in flows if flow.quantity.role == "solar"]
    return not any(re.search(r"(?i)solar|pv|gross|gg", name) for name in names)


def _stops_during(drawn: Floats, sent: Floats) -> bool:
    """Whether nothing is `drawn` at most times when much is `sent`, and only then. A home's own load never stops."""
    drawn, sent = drawn[:_INTERVALS_EXAMINED], sent[:_INTERVALS_EXAMINED]
    is_sending = sent > 0.3 * np.fmax.reduce(sent)
    if not is_sending.any() or not (sent == 0).any():
        return False
    usual = np.nan_to_num(drawn[sent == 0]).mean()
    return bool(usual > 0 and np.mean(drawn[is_sending] <= 0.01 * usual) > 0.6)


def roles_of_the_net_flow(flows: Sequence[Flow], kwh: dict[str, Floats], context: MeterContext) -> list[str]:
    """The roles that add up to net import. Files with both gross and grid flows must not count energy twice."""
    choices = (["net"], ["export", "import"], ["load", "solar"])
    roles = next((choice for choice in choices if set(choice) <= set(kwh)), None)
    if len(kwh) == 1:
        return list(kwh)
    if roles is None:
        doubt = "do not give the net flow of meter {}. That takes load and solar, or import and export."
    elif _contradict(kwh, roles) and not context.first_release and not all(flow.quantity.stated for flow in flows):
        doubt = "contradict each other at meter {}: more is drawn than its net flow allows."
    else:
        return roles
    if not context.questions.is_open("columns"):
        found = " and ".join(sorted({f"{flow.quantity.name!r} ({flow.quantity.role})" for flow in flows}))
        doubt = f"{flows[0].parts[0].place(0)}: {found} {doubt.format(flows[0].meter)}"
        context.ask_for_roles("net flow", doubt, [flow.quantity.key for flow in flows])
    return roles or sorted(kwh)


def _contradict(kwh: dict[str, Floats], roles: list[str]) -> bool:
    """Whether the flows that are not among the `roles` show that those are only a part of the meter's."""
    if "import" not in kwh or roles == ["export", "import"]:
        return False
    if roles == ["net"]:
        return bool(np.nansum(kwh["import"]) > 0 and not (kwh["net"] > 0).any() and "export" not in kwh)
    return bool(np.nansum(kwh["import"]) > 1.5 * np.nansum(kwh["load"]))
