"""Two made-up days of one home in Sydney, in half-hours, and ways to write them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from tests.core.readers.forms import answered

SYDNEY = "Australia/Sydney"
START = "2024-01-14T00:00:00+11:00"
EDGES = [datetime(2024, 1, 14) + timedelta(minutes=30 * k) for k in range(97)]
TIMES = EDGES[:-1]
HOURS = np.arange(96) / 2 % 24
_noise = np.random.default_rng(0)
LOAD = _noise.uniform(0.1, 0.8, 96).round(3)
SOLAR = (np.clip(np.cos((HOURS - 12.5) / 4), 0, None) * _noise.uniform(1, 2, 96)).round(3)
IMPORT, EXPORT = np.maximum(LOAD - SOLAR, 0).round(3), np.maximum(SOLAR - LOAD, 0).round(3)
NET = LOAD - SOLAR
BY_DAY = (HOURS >= 7) & (HOURS < 14)  # the hours of a day register
OTHER = LOAD[::-1]  # another home's load
PRICE = _noise.uniform(5, 30, 96).round(2)


def lines(header, *columns, delimiter=","):
    """A table, whose columns are sequences or else the same in every row."""
    count = max(len(column) for column in columns if not isinstance(column, str))
    cells = [[column] * count if isinstance(column, str) else column for column in columns]
    return [*([header] if header else []), *(delimiter.join(map(str, row)) for row in zip(*cells, strict=True))]


def by_channel(header, channels, *more):
    return [header, *(row for name, kwh in channels.items() for row in lines("", TIMES, name, kwh, *more))]


def spelled(spelling, times=TIMES):
    return [time.strftime(spelling) for time in times]


def total(kwh, first=0.0):
    return (first + np.append(0, np.cumsum(kwh))).round(3)


def net_kwh(meters, steps=96):
    """[meters, steps], from the start of the two days."""
    return -meters.series(datetime.fromisoformat(START), steps, 30, SYDNEY).net_supply_kw / 2


def refusal(read, content, **settings):
    with pytest.raises(InputError) as caught:
        read(content, **settings)
    return str(caught.value)


def following(read, content, **answers):
    """Read a file with the settings that its one refusal offers."""
    return read(content, **answered(refusal(read, content), {"columns": {}} | answers))
