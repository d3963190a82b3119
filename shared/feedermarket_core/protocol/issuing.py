"""The DNSP's answer to a request for envelopes: the shares of the constraints, and the export and import limits."""

from dataclasses import replace

import numpy as np

from feedermarket_core.base.arrays import Floats, sum_by
from feedermarket_core.market.ac_limits import ac_safe_limits
from feedermarket_core.market.allocator import Allocator
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.market.kw_limits import Limits, linear_limits
from feedermarket_core.protocol.ac_checks import correction_in
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.envelope_notices import classes_in, envelope_notice
from feedermarket_core.protocol.messages.dnsp import EnvelopeNotice, Request


class Issuer:
    """Answers requests for envelopes. It caches the last window's limits, since the next window overlaps it."""

    def __init__(self, context: RunContext) -> None:
        self._context, self._network = context, context.network
        self._allocator = Allocator(context.network, context.setup.export_kept, context.traits.trades_limits)
        self._found: dict[tuple[int, bytes], Floats] = {}

    def answer(self, request: Request, settings: Floats | None) -> EnvelopeNotice:
        """The envelopes for a request. `settings` are the controls' before its step."""
        context, network = self._context, self._network
        classes, bound = classes_in(request, network), self._bound_to_share(request)
        if not context.envelopes_are_limits:
            envelopes = self._allocator.allocate(classes, bound)
            if not context.issues_kw_limits:
                return envelope_notice(request, envelopes)
            return envelope_notice(request, envelopes, self._ac_safe_limits(request.step, classes, 1, settings))

        limits_kw = self._ac_safe_limits(request.step, classes, bound.shape[1], settings)
        if not context.traits.trades_limits:  # untraded shares bind, so the limits must fit the linear model too
            within = replace(classes.applicants(), most_export_kw=limits_kw[0], most_import_kw=limits_kw[1])
            limits_kw = linear_limits(network, within, bound, "any_use")
        return envelope_notice(request, Envelopes.of_kw_limits(network, classes, *limits_kw, bound), limits_kw)

    def _bound_to_share(self, request: Request) -> Floats:
        """ν as it is cleared, over the steps that get envelopes."""
        bound = request.bound
        if bound is None:
            bound = self._context.bound(request.step)
            if correction := correction_in(request):
                bound = correction.applied(self._network, bound)
        return bound[:, : self._context.envelope_steps(request.step)]

    def _ac_safe_limits(self, step: int, classes: Classes, steps: int, settings: Floats | None) -> Limits:
        """The export and import limits over the window's first `steps`.

        After the first step, the controls start from the circuit's own settings and not from the last round's. A later
        step's limits can then be reused from round to round.
        """
        context, run_flow = self._context, self._context.run_flow(step)
        bound = bound_for_limits(context, step, classes)[:, :steps]
        applicants = classes.applicants(np.arange(steps))
        common = b"".join(part.tobytes() for part in vars(applicants).values() if part.ndim == 1)
        by_step = np.vstack([part for part in vars(applicants).values() if part.ndim == 2])
        start = [settings] + [None] * (steps - 1)
        # A step's limits are reused where its number, applicants, bounds and starting controls are all the same.
        keys = [
            (step + t, common + by_step[:, t].tobytes() + bound[:, t].astype(np.float32).tobytes() + _bytes(start[t]))
            for t in range(steps)
        ]
        found = {key: self._found[key] for key in keys if key in self._found}
        for group in ([0], range(1, steps)):
            if new := [t for t in group if keys[t] not in found]:
                ahead = np.array(new)
                asked = classes.applicants(ahead), bound[:, new], context.safe_for
                limits_kw = np.array(ac_safe_limits(self._network, run_flow, step + ahead, start[new[0]], *asked))
                found |= {keys[t]: limits_kw[:, :, at] for at, t in enumerate(new)}
        self._found = found
        export_kw, import_kw = np.stack([found[key] for key in keys], axis=2)
        return export_kw, import_kw


def bound_for_limits(context: RunContext, step: int, classes: Classes) -> Floats:
    """The bounds [M, T'] that limits in kW must meet in AC: the stated ones, relaxed for the background load."""
    network, load_kw = context.network, classes.applicants().load_kw
    bound = context.bound(step)[:, : load_kw.shape[1]]
    point_load_kw = sum_by(classes.point, classes.size[:, None] * load_kw, len(network.point_names))
    allowance = network.allowance(step, bound, point_load_kw, context.setup.ac_safe)
    return bound if allowance is None else bound + allowance


def _bytes(settings: Floats | None) -> bytes:
    return b"" if settings is None else settings.tobytes()
