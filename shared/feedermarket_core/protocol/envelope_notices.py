"""Translates between the messages that request and issue envelopes and the market's arrays."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.market.kw_limits import Limits
from feedermarket_core.model.window import Window
from feedermarket_core.network.model import LinearModel
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.messages.dnsp import CLASS_TRAITS, EnvelopeNotice, Request


def request_for(context: RunContext, classes: Classes, window: Window, step: int, attempt: int) -> Request:
    """The message that asks the DNSP for these classes' envelopes."""
    correction, steps = window.correction, classes.capability_kw.shape[1]
    for_limits = {}
    if context.issues_kw_limits:
        applicants = classes.applicants()
        for_limits = {
            "load_kw": applicants.load_kw,
            "import_max_kw": applicants.most_import_kw[:, 0].tolist(),
            "homes": applicants.homes.tolist(),
        }
    return Request(
        step=step,
        attempt=attempt,
        node=[context.network.point_names[point] for point in classes.point],
        capability_kw=classes.capability_kw,
        claim=None if classes.claim is None else classes.claim.tolist(),
        ac_error=correction.error if correction else None,
        losses_kw=correction.losses_kw.tolist() if correction else None,
        bound=window.bound[:, :steps] if context.network.needs_kw_limits else None,
        **for_limits,
        **{name: getattr(classes, name).tolist() for name in CLASS_TRAITS},
    )


def classes_in(request: Request, network: LinearModel) -> Classes:
    """The classes of aggregators that a request describes."""
    size, p_max_kw, q_min_kvar, q_max_kvar = (np.array(getattr(request, name)) for name in CLASS_TRAITS)
    claim, import_max_kw, homes = map(_array, (request.claim, request.import_max_kw, request.homes))
    limits = p_max_kw, q_min_kvar, q_max_kvar, request.capability_kw
    return Classes(network.point_of(request.node), size, *limits, claim, request.load_kw, import_max_kw, homes)


def _array(values: list[float] | None) -> Floats | None:
    return None if values is None else np.array(values)


def envelope_notice(request: Request, envelopes: Envelopes, limits_kw: Limits | None = None) -> EnvelopeNotice:
    """The DNSP's answer to a request, as a message."""
    export_limit_kw, import_limit_kw = limits_kw or (None, None)
    return EnvelopeNotice(
        **request.model_dump(include={"step", "attempt", "node", *CLASS_TRAITS}),
        p_kw=envelopes.p_kw,
        q_kvar=envelopes.q_kvar,
        level=envelopes.level[:, :1],
        import_kw=None if envelopes.import_kw is None else envelopes.import_kw[0],
        export_limit_kw=export_limit_kw,
        import_limit_kw=import_limit_kw,
    )


def executed_envelopes(notice: EnvelopeNotice, context: RunContext) -> Envelopes:
    """The envelopes of the window's first step."""
    import_kw = None if notice.import_kw is None else np.array([notice.import_kw])
    import_limit_kw = np.asarray(notice.import_limit_kw)[:, :1] if context.envelopes_are_limits else None
    point = context.network.point_of(notice.node)
    return Envelopes(point, notice.p_kw[:, :1], notice.q_kvar[:, :1], notice.level, import_kw, import_limit_kw)
