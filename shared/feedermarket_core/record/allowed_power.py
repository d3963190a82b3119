"""The active power that each aggregator's envelope and limits allowed in a round's executed step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.model.window import Window
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.envelope_notices import executed_envelopes
from feedermarket_core.protocol.messages.dnsp import EnvelopeNotice


@dataclass(frozen=True)
class AllowedPower:
    """The range of active power of each aggregator, as pairs of arrays [N].

    With no market, both ranges are simply those of the export and import limits.
    """

    context: RunContext
    window: Window
    notice: EnvelopeNotice | None
    public_window: Window  # as the coordinator knew it
    classes: Classes
    member_of: Ints  # [N], each aggregator's class; -1 for one that has left
    q_kvar: Floats  # [N], as traded

    @cached_property
    def limits_kw(self) -> tuple[Floats, Floats]:
        """The export and the import limit, which are never negative.

        Without envelopes they are the fixed limits. Where shares of (3) cannot be traded, no limits in kW are issued,
        so these are the ends of the range that the shares allow.
        """
        fleet, notice = self.window.fleet, self.notice
        most_kw = np.array([fleet.p_max_kw, 0.0 - fleet.p_min_kw])
        if notice is None:
            limits_kw = most_kw
        elif self.context.issues_kw_limits:
            issued_kw = np.array([notice.export_limit_kw, notice.import_limit_kw])[:, :, 0]
            limits_kw = self._by_aggregator(issued_kw)
            if not self.context.envelopes_are_limits:
                limits_kw = self._split_among_members(*limits_kw)
        else:
            lowest_kw, highest_kw = self.range_at_traded_q_kw
            limits_kw = np.array([highest_kw, -lowest_kw])
        export_kw, import_kw = np.clip(limits_kw, 0, most_kw) + 0.0
        return export_kw, import_kw

    @cached_property
    def range_at_traded_q_kw(self) -> tuple[Floats, Floats]:
        """The lowest and highest p that the envelope allows at the traded q. If it allows none, lowest > highest."""
        if self._shares is None:
            export_kw, import_kw = self.limits_kw
            return 0.0 - import_kw, export_kw
        fleet = self.window.fleet
        ends = self._shares.of_each(self.member_of).range_kw(self.window, 0, self.q_kvar)
        within = self._within_binding_limits(*np.where(self.member_of >= 0, ends, 0.0))
        lowest_kw, highest_kw = np.clip(within, fleet.p_min_kw, fleet.p_max_kw) + 0.0
        return lowest_kw, highest_kw

    @cached_property
    def range_at_zero_q_kw(self) -> tuple[Floats, Floats]:
        """The lowest and highest p that the envelope allows at q = 0. Both are NaN if it allows none."""
        if self._shares is None:
            return self.range_at_traded_q_kw
        fleet = self.window.fleet
        ends = self._by_aggregator(np.array(self._shares.range_kw(self.window, 0)))
        lowest_kw, highest_kw = self._within_binding_limits(*ends)
        is_empty = lowest_kw > highest_kw + 1e-6 * fleet.p_max_kw
        clipped_kw = np.clip([lowest_kw, highest_kw], fleet.p_min_kw, fleet.p_max_kw) + 0.0
        lowest_kw, highest_kw = np.where(is_empty, np.nan, clipped_kw)
        return lowest_kw, highest_kw

    @cached_property
    def _shares(self) -> Envelopes | None:
        """The envelopes, where a market settles shares of them."""
        if self.notice is None or not self.context.traits.settles_shares:
            return None
        return executed_envelopes(self.notice, self.context)

    def _split_among_members(self, export_kw: Floats, import_kw: Floats) -> Floats:
        """[2, N]: each member's own part of limits [N] that were issued for its class's mean capability and load.

        A class's members share a connection point and their total is unchanged, so the split limits are equally safe.
        """
        fleet, classes, member_of = self.public_window.fleet, self.classes, self.member_of
        if classes.claim is None:
            mean_kw = classes.capability_kw[member_of, 0]
            export_kw = export_kw * fleet.export_capability_kw()[:, 0] / np.where(mean_kw > 0, mean_kw, np.inf)
        load_kw, mean_kw = fleet.uncontrolled_import_kw()[:, 0], classes.applicants().load_kw[member_of, 0]
        for_load_kw = np.minimum(import_kw, mean_kw)
        own_kw = import_kw - for_load_kw + load_kw * for_load_kw / np.where(mean_kw > 0, mean_kw, np.inf)
        is_at_connection_limit = import_kw >= -fleet.p_min_kw
        return np.array([export_kw, np.where(is_at_connection_limit, import_kw, own_kw)])

    def _by_aggregator(self, by_class: Floats) -> Floats:
        """[2, N] from [2, C], with zero for those that have left."""
        return np.where(self.member_of >= 0, by_class[:, self.member_of], 0.0)

    def _within_binding_limits(self, lowest_kw: Floats, highest_kw: Floats) -> tuple[Floats, Floats]:
        """The range, narrowed to any limits in kW that cannot be traded. The shares alone allow a little more."""
        if self.context.traits.trades_limits or not self.context.issues_kw_limits:
            return lowest_kw, highest_kw
        export_kw, import_kw = self.limits_kw
        return np.maximum(lowest_kw, -import_kw), np.minimum(highest_kw, export_kw)
