"""What a variant gains against its baseline, in all and for each aggregator."""

from typing import Any

import numpy as np
import pandas as pd

from feedermarket.studies.measures import Measured
from feedermarket_core.base.arrays import Floats
from feedermarket_core.record.by_home import spread

_NOTICEABLE_C = 0.01
_NETWORK = ("network_charges_c", "congestion_rent_c", "losses_c")  # the network's lines of the account
_LEAST_NET_SHARE = 0.25  # of what the paying aggregators pay. Below it, the sum of all bills is no base


def aggregator_gains(run: Measured, baseline: Measured, stored_c_per_kwh: float) -> pd.DataFrame:
    """The variant's rows of `gains.csv`.

    An aggregator has no gain unless the baseline covers the same time, and has it with as many homes. A custom
    participant that only one of the two has is at zero in the other, and has a row either way.
    """
    gone = baseline.names[baseline.names.aggregator.isin(set(baseline.setup.guests) - set(run.setup.aggregators))]
    names = pd.concat([run.names, gone], ignore_index=True) if len(gone) else run.names
    ours = _levels(run, stored_c_per_kwh).reindex(names.aggregator, fill_value=0.0)
    theirs = _levels(baseline, stored_c_per_kwh).reindex(ours.index)
    theirs.loc[[name for name in run.setup.guests if name not in baseline.setup.aggregators]] = 0.0
    is_guest = ours.index.isin([*run.setup.guests, *gone.aggregator])
    is_alike = (is_guest | (ours.homes == theirs.homes)) & (run.span == baseline.span)
    gained = (ours - theirs).where(is_alike).reset_index(drop=True)
    same_fleet = run.setup.aggregators == baseline.setup.aggregators and run.span == baseline.span
    return names.assign(
        saving_c=gained.money_c,
        benefit_c=gained.benefit_c,
        saving_dollars_per_home_day=_dollars_a_day(gained.money_c.to_numpy(), run) / np.maximum(names.homes, 1),
        income_c=np.pad(run.income_c, (0, len(gone))),
        network_charge_c=np.pad(run.network_charge_c, (0, len(gone))),
        stored_change_kwh=np.pad(run.stored_change_kwh, (0, len(gone))),
        surplus_c=ours.surplus_c.to_numpy(),
        gain_c=(ours.surplus_c - theirs.surplus_c).to_numpy() if same_fleet else np.nan,
    )


def total_gains(run: Measured, baseline: Measured, gains: pd.DataFrame, stored_c_per_kwh: float) -> dict[str, Any]:
    """The variant's gains in `comparison.csv`. `gains` are its aggregators'."""
    if run.span != baseline.span:
        return {}
    base_c = baseline.summary["welfare_c"]
    found: dict[str, Any] = {"gain_c": run.summary["welfare_c"] - base_c}
    found["gain_percent"] = 100 * found["gain_c"] / (abs(base_c) or np.nan)
    if gains.gain_c.notna().all():
        found |= {"gainers": (gains.gain_c > _NOTICEABLE_C).sum(), "losers": (gains.gain_c < -_NOTICEABLE_C).sum()}
    if run.homes != baseline.homes:
        return found

    saving_c = run.money_c(stored_c_per_kwh).sum() - baseline.money_c(stored_c_per_kwh).sum()
    change_c = {
        party: money_c - baseline.summary["account"][party] for party, money_c in run.summary["account"].items()
    }
    retailer_c, network_c = change_c["retailer_margin_c"], sum(change_c[party] for party in _NETWORK)
    homes, of_homes = sum(run.homes.values()), gains[gains.aggregator.isin(run.homes)]
    return found | {
        "saving_c": saving_c,
        "benefit_c": run.benefit_c(stored_c_per_kwh).sum() - baseline.benefit_c(stored_c_per_kwh).sum(),
        "losers_by_benefit": winners_and_losers(gains)[1],
        "saving_dollars_per_home_day": _dollars_a_day(of_homes.saving_c.sum(), run) / homes,
        "saving_percent_of_bills": 100 * saving_c / _bills_as_a_base_c(run, baseline),
        "stored_saving_c": stored_c_per_kwh * (run.stored_change_kwh.sum() - baseline.stored_change_kwh.sum()),
        "retailer_gain_c": retailer_c,
        "retailer_dollars_per_home_day": _dollars_a_day(retailer_c, run) / homes,
        "network_gain_c": network_c,
        "network_dollars_per_home_day": _dollars_a_day(network_c, run) / homes,
        **_spread(of_homes),
    }


def winners_and_losers(gains: pd.DataFrame) -> tuple[int, int]:
    """How many of these aggregators have a noticeable benefit for each of their homes, and how many such a loss."""
    least_c = _NOTICEABLE_C * np.maximum(gains.homes, 1)
    return int((gains.benefit_c > least_c).sum()), int((gains.benefit_c < -least_c).sum())


def _levels(run: Measured, stored_c_per_kwh: float) -> pd.DataFrame:
    levels = {
        "money_c": run.money_c(stored_c_per_kwh),
        "benefit_c": run.benefit_c(stored_c_per_kwh),
        "surplus_c": run.income_c + run.utility_c,
        "homes": np.array(run.setup.homes, float),
    }
    return pd.DataFrame(levels, index=run.setup.aggregators)


def _dollars_a_day(money_c: Floats | float, run: Measured) -> Any:
    return money_c / 100 * 24 / run.summary["hours"]


def _bills_as_a_base_c(run: Measured, baseline: Measured) -> float:
    """The sum of the baseline's bills. It is NaN where incomes nearly cancel them, or lost load outweighs them."""
    net_c, paid_c = -baseline.income_c.sum(), np.maximum(-baseline.income_c, 0).sum()
    unserved_c = max(run.unserved_cost_c.sum(), baseline.unserved_cost_c.sum())
    return float(net_c) if net_c > max(_LEAST_NET_SHARE * paid_c, unserved_c, _NOTICEABLE_C) else np.nan


def _spread(gains: pd.DataFrame) -> dict[str, float]:
    """Quantiles of the homes' savings. Each home has the mean of its aggregator."""
    dollars = spread(gains.saving_dollars_per_home_day, gains.homes)
    return {f"saving_{name}_dollars_per_home_day": value for name, value in dollars.items()}
