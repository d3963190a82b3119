"""When a run happens, and what happens during it."""

import re
from datetime import datetime, time
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.validation import Checked, Name, Positive
from feedermarket_core.base.zones import Zone
from feedermarket_core.scenario.settings.kinds import Count, Share, as_moment


class TimeSettings(Checked):
    """The simulated clock."""

    start: Annotated[datetime | None, BeforeValidator(as_moment)] = None
    """Start of the first step, such as 2012-07-02T00:00:00. Unset, the meter file's first midnight, or else 6 December
    2012."""

    timezone: Zone = "Australia/Sydney"
    """The wall clock that tariffs, cars and synthetic profiles follow."""

    steps: Count = Field(default=48, le=limits.STEPS)
    """Rounds to run. Each executes one step."""

    step_minutes: Count = Field(default=30, le=1440)
    """Length of a step (minutes)."""

    horizon: Count = Field(default=48, le=limits.HORIZON)
    """Steps in the window that each round clears."""

    shrinking: bool = False
    """Whether windows stop at the run's end, so that the last ones are shorter."""

    @property
    def data_steps(self) -> int:
        """How far the last window reaches."""
        return self.steps if self.shrinking else self.steps + self.horizon - 1


_NEEDED = {"outage": (), "derate": ("line", "limit_kva"), "cloud": ("solar_share",), "leave": ("aggregator",)}


class EventSettings(Checked):
    """One entry of `events`. Its `kind` decides which of the last four keys it needs."""

    kind: Literal["outage", "derate", "cloud", "leave"]
    at: datetime | str
    hours: Positive | None = None
    announced: bool = False
    line: Name | None = None
    limit_kva: Positive | None = None
    solar_share: Share | None = None
    aggregator: Name | None = None

    @field_validator("at", mode="before")
    @classmethod
    def _is_a_time(cls, at: Any) -> Any:
        if isinstance(at, time) and not (at.second or at.microsecond):
            return f"{at:%H:%M}"
        if isinstance(at, str) and re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", at):
            return at.zfill(5)
        try:
            return as_moment(at)
        except ValueError:
            raise ValueError(
                'should be a time of day, as "17:30", or a date and time, as 2012-07-02T17:30:00.'
            ) from None

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        for key in ("line", "limit_kva", "solar_share", "aggregator"):
            needed = key in _NEEDED[self.kind]
            given = getattr(self, key) is not None
            if given != needed:
                raise ValueError(f"an event of the kind {self.kind!r} {'needs' if needed else 'has no'} {key}.")
        return self
