"""The run's account as a table."""

import numpy as np

from feedermarket_core.views.blocks import Table, adding_up
from feedermarket_core.views.history import History
from feedermarket_core.views.words import PARTIES, in_dollars


def account_table(history: History) -> Table:
    summary, setup = history.summary(), history.setup
    cents = np.array([summary["account"][key] for key in PARTIES])
    factor, span = in_dollars(summary)
    names = [*(party.capitalize() for party in PARTIES.values()), "Total"]
    rows = list(zip(names, adding_up(cents, 1), adding_up(factor * cents / sum(setup.homes), 2), strict=True))
    lead = "A negative amount is paid. The network pays for losses, outside the homes' bills."
    columns = "Party", "Total (c)", f"Per home, {span} ($)"
    return Table("account", "Who receives the money", columns, rows, 1, lead)
