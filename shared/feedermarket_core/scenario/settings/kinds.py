"""The kinds of value that settings take."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from feedermarket_core.base.validation import Number, Size

Count = Annotated[int, Field(strict=True, ge=1)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"write the lower value first, as [{pair[1]:g}, {pair[0]:g}].")
    return pair


def _as_bands(value: Any) -> Any:
    """Time-of-use prices, sorted by their starting time as "HH:MM". A single price holds all day."""
    if type(value) in (int, float):
        return {"00:00": value}
    if not isinstance(value, dict) or not value:
        raise ValueError('should be a price, or prices by their starting time, as { "00:00" = 12, "07:00" = 22 }.')
    bands = {}
    for start, price in value.items():
        if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", str(start)):
            raise ValueError(f'{start!r} is not a time of day between "00:00" and "23:59".')
        if start.zfill(5) in bands:
            raise ValueError(f"two prices start at {start}.")
        bands[start.zfill(5)] = price
    return dict(sorted(bands.items()))


SizeRange = Annotated[tuple[Size, Size], AfterValidator(_ascending)]
ShareRange = Annotated[tuple[Share, Share], AfterValidator(_ascending)]
Bands = Annotated[dict[str, Number], BeforeValidator(_as_bands)]
