"""The explanation of one price, as users read it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket_core.record.folder import RunFolder
from feedermarket_core.views.history import History
from feedermarket_core.views.terminal import table_text
from feedermarket_core.views.why import find_place, place_names, split_price, why
from feedermarket_core.views.words import clock

if TYPE_CHECKING:
    import pandas as pd


class PriceExplanation:
    """What `Run.why` returns. Printed, or in a notebook, it explains the price in words and in a table."""

    def __init__(self, folder: RunFolder, step: int | None, at: str | None) -> None:
        history = History(folder)
        step = history.most_congested_step() if step is None else step
        place = find_place(history, step, at)
        self._at, self._split = place_names(history)[place], split_price(history, step, place)
        title = f"The price at {self._split.place} in step {step} ({clock(step, folder.setup)})"
        self._table = replace(why(history, self._split), title=title)

    @property
    def step(self) -> int:
        return self._split.step

    @property
    def at(self) -> str:
        """The name of the node, or with phases of the customer."""
        return self._at

    @property
    def parts(self) -> "pd.DataFrame":
        """A row for the root and one for each limit that has a price. A column adds up to the place's own price."""
        import pandas as pd

        prices = np.vstack([self._split.root, self._split.parts.T])
        names = pd.Index(["the root", *self._split.limits], name="part")
        return pd.DataFrame(prices, names, ["energy_c_per_kwh", "reactive_c_per_kvarh"])

    def __repr__(self) -> str:
        return table_text(replace(self._table, lead=f"{self._table.title}. {self._table.lead}"))

    def _repr_html_(self) -> str:
        from feedermarket.reports.page import fragment

        return fragment([self._table])
