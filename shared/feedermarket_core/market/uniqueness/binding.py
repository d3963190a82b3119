"""The network limits that a dispatch uses in full. Only those can have a price."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.market.envelopes import Classes, Envelopes
from feedermarket_core.model.window import Dispatch, LocalPrices, Prices, Window

ZERO_C_PER_KWH = 1e-3  # a larger margin or limit price shows that a limit binds, whatever the dispatch

_MOST_SENSITIVITIES = 2_000_000  # binding limits × connection points
_ROUNDING = 1e-9  # of a limit's largest sensitivity


class UndecidedError(Exception):
    """The range of the prices cannot be found, or only at too high a cost."""


@dataclass(frozen=True)
class Binding:
    """L limits, each of one step, that lower the prices at K points.

    Each is scaled so that its largest sensitivity is 1. Its price is then in c/kWh.
    """

    point: Ints  # [N], each aggregator's
    step: Ints  # [L]
    price_c_per_kwh: Floats  # [L]
    per_kw: sp.csr_array  # [L, K]
    per_kvar: sp.csr_array  # [L, K]
    is_paid: bool  # whether aggregators pay for these limits, so that the prices at the points move money

    @classmethod
    def shared(
        cls, window: Window, limit_c: Floats, dispatch: Dispatch, margin_kw: float = DEVICE_LIMIT_KW
    ) -> "Binding":
        """The network's constraints that have a price in `limit_c` [M, T].

        In the first steps that the `dispatch` covers, also those with less room than `margin_kw` could use.
        """
        network, steps = window.network, dispatch.p_kw.shape[1]
        largest = network.largest_sensitivity[:, None]
        slack = window.bound[:, :steps] - network.usage(
            window.by_point(dispatch.p_kw), window.by_point(dispatch.q_kvar)
        )
        price = limit_c * largest / window.step_hours
        binds = price > ZERO_C_PER_KWH
        binds[:, :steps] |= (slack <= margin_kw * largest) & (largest > 0)
        constraint, step = np.nonzero(binds)
        if len(step) * len(network.point_names) > _MOST_SENSITIVITIES:
            raise UndecidedError
        per_kva = np.array(network.sensitivities(constraint)) / largest[constraint]
        per_kw, per_kvar = (sp.csr_array(part) for part in _without_rounding(per_kva))
        return cls(window.point, step, price[constraint, step], per_kw, per_kvar, is_paid=True)

    @classmethod
    def own(
        cls, window: Window, envelopes: Envelopes, prices: Prices, own_prices: LocalPrices, dispatch: Dispatch
    ) -> "Binding":
        """The limits of envelopes that cannot be traded. Each aggregator is a point.

        Their prices are known only by their sum, which is how far an aggregator's `own_prices` lie below the market's.
        That discount is listed as one more limit, and the others at a price of zero.
        """
        discount = np.array(
            [
                prices.energy_c_per_kwh - own_prices.energy_c_per_kwh,
                prices.reactive_c_per_kvarh - own_prices.reactive_c_per_kvarh,
            ]
        )
        network, member_of = window.network, Classes.of(window)[1]
        per_kva = np.array(network.sensitivities()).transpose(0, 2, 1)[:, window.point]  # [2, N, limits]
        if envelopes.import_limit_kw is not None:
            export_and_import = np.broadcast_to([[[1.0, -1.0]], [[0.0, 0.0]]], (2, len(member_of), 2))
            per_kva = np.concatenate([per_kva, export_and_import], axis=2)
        largest = np.abs(per_kva).max(axis=0)
        found = []
        for t in range(dispatch.p_kw.shape[1]):
            bound = envelopes.shares(network, t)
            if envelopes.import_limit_kw is not None:
                bound = np.column_stack([bound, envelopes.p_kw[:, t], envelopes.import_limit_kw[:, t]])
            slack = bound[member_of] - per_kva[0] * dispatch.p_kw[:, t, None] - per_kva[1] * dispatch.q_kvar[:, t, None]
            owner, limit = np.nonzero((slack <= DEVICE_LIMIT_KW * largest) & (largest > 0) & (member_of >= 0)[:, None])
            found.append((owner, 0 * owner + t, 0.0 * owner, per_kva[:, owner, limit] / largest[owner, limit]))
            price = np.abs(discount[:, :, t]).max(axis=0)
            owner = np.flatnonzero(price > own_prices.tie_c_per_kwh)
            found.append((owner, 0 * owner + t, price[owner], discount[:, owner, t] / price[owner]))
        owner, step, price, scaled = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
        place, shape = (np.arange(len(owner)), owner), (len(owner), len(member_of))
        per_kw, per_kvar = (sp.csr_array((part, place), shape=shape) for part in _without_rounding(scaled))
        return cls(np.arange(len(member_of)), step, price, per_kw, per_kvar, is_paid=False)

    @property
    def paid_points(self) -> Ints:
        """The points whose energy price moves money, beside the root's."""
        return np.unique(self.point) if self.is_paid else self.point[:0]

    def price_matrices(self, steps: int) -> tuple[sp.csr_array, sp.csr_array]:
        """The energy and the reactive prices at the points, [K × T] each, as matrices on λ [T], γ [T] and β [L]."""
        points = self.per_kw.shape[1]
        same_step = sp.eye_array(steps, format="csr")[np.tile(np.arange(steps), points)]
        zeros = sp.csr_array((points * steps, steps))

        def cost(sensitivities: sp.csr_array) -> sp.csr_array:
            entries = sensitivities.tocoo()
            place = entries.col * steps + self.step[entries.row], entries.row
            return sp.csr_array((entries.data, place), shape=(points * steps, len(self.step)))

        return (
            sp.hstack([same_step, zeros, -cost(self.per_kw)], format="csr"),
            sp.hstack([zeros, same_step, -cost(self.per_kvar)], format="csr"),
        )


def _without_rounding(sensitivities: Floats) -> Floats:
    return np.where(np.abs(sensitivities) > _ROUNDING, sensitivities, 0.0)
