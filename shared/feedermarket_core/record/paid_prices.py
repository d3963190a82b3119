"""The prices that homes paid for energy, and were paid for it, with their network charges."""

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.market.certificate import DEVICE_LIMIT_KW
from feedermarket_core.record.columns import ColumnReader, Columns
from feedermarket_core.record.round import Round


def columns(settled: Round) -> dict[str, Columns]:
    """The columns that this module adds to a round's rows, by the name of their table."""
    buying, selling = _buying_and_selling(settled, settled.prices.energy_c_per_kwh[:1])
    return {
        "prices": {"import_c_per_kwh": buying, "export_c_per_kwh": selling},
        "dispatch": {"paid_c_per_kwh": of_aggregators(settled)},
    }


def means(column: ColumnReader) -> dict[str, float | None]:
    """The mean prices of the energy that aggregators bought and sold, weighted by energy. None where there was none."""
    p_kw, price = column("dispatch", "p_kw"), column("dispatch", "paid_c_per_kwh")
    found = {}
    for side, sign in (("bought", -1), ("sold", 1)):
        counts = (sign * p_kw > DEVICE_LIMIT_KW) & ~np.isnan(price)
        found[side] = float(np.average(price[counts], weights=p_kw[counts])) if counts.any() else None
    return found


def of_aggregators(settled: Round) -> Floats:
    """[N]: the price of each aggregator's metered power."""
    return of_flows(settled, settled.notice.node_c_per_kwh[settled.context.point, 0], settled.dispatch.p_kw[:, 0])


def of_flows(settled: Round, posted_c_per_kwh: Floats, p_kw: Floats) -> Floats:
    """The price of selling where `p_kw` is a sale, and else that of buying, at places with these posted prices.

    A home that trades nothing has a p that is zero only to the solver's precision, and that is no sale.
    """
    buying, selling = _buying_and_selling(settled, posted_c_per_kwh)
    return np.where(p_kw > DEVICE_LIMIT_KW, selling, buying)


def _buying_and_selling(settled: Round, posted_c_per_kwh: Floats) -> tuple[Floats, Floats]:
    """The prices of buying and of selling, after network charges.

    With no market they come from the tariff, and are NaN while the upstream grid is disconnected.
    """
    window = settled.window
    buying = selling = posted_c_per_kwh
    if not settled.context.traits.has_prices:
        tariff = window.upstream.import_c_per_kwh[0], window.upstream.export_c_per_kwh[0]
        buying, selling = (np.full_like(buying, price if settled.is_connected else np.nan) for price in tariff)
    if window.charges is None:
        return buying, selling
    return buying + window.charges.import_c_per_kwh[0], selling - window.charges.export_c_per_kwh[0]
