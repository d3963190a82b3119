"""Choose the flows of a meter that add up to its net import. `kwh` is always each role's energy, [intervals]."""

import re
from collections.abc import Sequence
from typing import get_args

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.meters.flows import Flow, is_near
from feedermarket_core.readers.series.settings import Role

_INTERVALS_EXAMINED = 5000


def corrected_roles(flows: Sequence[Flow], kwh: dict[str, Floats], context: MeterContext) -> dict[str, str]:
    """Map each role that is named as a gross flow, but was measured at the grid connection, to its true role.

    For example, what a bill calls consumption is import, and what it calls generation may be export.
    """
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
    """Whether `drawn` often falls to zero while `sent` is high. Import does that, and a home's gross load does not."""
    drawn, sent = drawn[:_INTERVALS_EXAMINED], sent[:_INTERVALS_EXAMINED]
    is_sending = sent > 0.3 * np.fmax.reduce(sent)
    if not is_sending.any() or not (sent == 0).any():
        return False
    usual = np.nan_to_num(drawn[sent == 0]).mean()
    return bool(usual > 0 and np.mean(drawn[is_sending] <= 0.01 * usual) > 0.25)


def roles_of_the_net_flow(flows: Sequence[Flow], kwh: dict[str, Floats], context: MeterContext) -> list[str]:
    """The roles that add up to net import. Files with both gross and grid flows must not count energy twice."""
    choices = (["net"], ["export", "import"], ["load", "solar"])
    roles = next((choice for choice in choices if set(choice) <= set(kwh)), None)
    if len(kwh) == 1:
        return list(kwh)
    if set(kwh) == {"import", "load"} and is_near(kwh["import"], kwh["load"]):
        return ["import"]  # a home without solar
    if roles is None:
        doubt = "do not give the net flow of meter {}. That takes load and solar, or import and export."
    elif not context.first_release and not all(flow.quantity.stated for flow in flows) and _contradict(kwh, roles):
        doubt = (
            "contradict each other at meter {}, unless it has a battery. Is one measured elsewhere than it is named?"
        )
    else:
        return roles
    if not context.questions.is_open("columns"):
        found = " and ".join(sorted({f"{flow.quantity.name!r} ({flow.quantity.role})" for flow in flows}))
        doubt = f"{flows[0].parts[0].place(0)}: {found} {doubt.format(flows[0].meter)}"
        context.ask_for_roles("net flow", doubt, [flow.quantity.key for flow in flows])
    return roles or sorted(kwh)


def _contradict(kwh: dict[str, Floats], roles: list[str]) -> bool:
    """Whether a meter's flows fail to balance, which shows that one of these `roles` is misnamed."""
    total = {role: float(np.nansum(kwh[role])) if role in kwh else 0.0 for role in get_args(Role)}
    if roles == ["net"]:  # `Net generation` and `Net usage` may be only one direction
        net = kwh["net"]
        lacks_import = not (net > 0).any() and np.mean(net == 0) > 0.2 and total["import"] + total["load"] > 0
        return bool(lacks_import or (not (net < 0).any() and total["export"] > 0))
    if roles == ["export", "import"]:
        return False
    load = kwh["load"]
    is_signed = -load[load < 0].sum() > 0.02 * total["solar"] > 0
    lost_kwh = np.nansum(np.maximum(kwh["solar"] - kwh["export"] - load, 0)) if "export" in kwh else 0.0
    if "import" in kwh:  # which is all of the load at night
        at_night = kwh["solar"] == 0
        if total["import"] > 1.5 * total["load"] or not is_near(kwh["import"][at_night], load[at_night], 0.3):
            return True
    return bool(is_signed or lost_kwh > 0.1 * total["solar"] > 0)
