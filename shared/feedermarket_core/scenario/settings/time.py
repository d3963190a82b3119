"""When a run happens, and what happens during it."""

import re
from collections.abc import Iterator
from datetime import datetime, time
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from feedermarket_core.base import limits
from feedermarket_core.base.validation import Checked, Name, Positive, Size
from feedermarket_core.base.zones import Zone, as_moment
from feedermarket_core.scenario.settings.kinds import Count, Share

# Each length in steps, and the setting that gives it in hours instead.
IN_HOURS = {"steps": "hours", "warm_up_steps": "warm_up_hours", "horizon": "horizon_hours"}
_MOST_STEPS = {"steps": limits.STEPS, "warm_up_steps": limits.STEPS, "horizon": limits.HORIZON}


class TimeSettings(Checked):
    """The simulated clock."""

    start: Annotated[datetime | None, BeforeValidator(as_moment)] = None
    """Start of the first step, such as 2012-07-02T00:00:00. Unset, the meter file's first midnight, or else 6 December
    2012."""

    timezone: Zone = "Australia/Sydney"
    """The wall clock that tariffs, cars and synthetic profiles follow."""

    steps: Count = Field(default=48, le=limits.STEPS)
    """Number of time steps to simulate, after any warm-up. Each step is one round of the market: it plans over the
    horizon, and executes only the first step of that plan."""

    hours: Positive | None = None
    """Length of the run in hours, in place of steps, so that it stays the same when step_minutes changes. It must be a
    whole number of steps."""

    warm_up_steps: int = Field(default=0, strict=True, ge=0, le=limits.STEPS)
    """Number of steps that are simulated first, from `start`, and left out of the results. They make the initial state
    of charge matter less."""

    warm_up_hours: Size | None = None
    """Length of the warm-up in hours, in place of warm_up_steps."""

    step_minutes: Count = Field(default=30, le=1440)
    """Length of a step (minutes)."""

    horizon: Count = Field(default=48, le=limits.HORIZON)
    """Number of steps that each round plans for. These steps are called its window."""

    horizon_hours: Positive | None = None
    """Length of the window in hours, in place of horizon."""

    shrinking: bool = False
    """Whether windows stop at the run's end, so that the last ones are shorter. If not, every window has the full
    horizon."""

    @property
    def rounds(self) -> int:
        """The warm-up and the counted steps."""
        return self.warm_up_steps + self.steps

    @property
    def data_steps(self) -> int:
        """How far the last window reaches."""
        return self.rounds if self.shrinking else self.rounds + self.horizon - 1

    @model_validator(mode="before")
    @classmethod
    def _hours_give_steps(cls, content: Any) -> Any:
        """Fills in each length that is given only in hours. What is wrong with the values is reported later."""
        if not isinstance(content, dict):
            return content
        minutes = content.get("step_minutes", cls.model_fields["step_minutes"].default)
        derived = {}
        for in_steps, in_hours in IN_HOURS.items():
            hours = content.get(in_hours)
            if (
                type(minutes) is int
                and minutes > 0
                and isinstance(hours, int | float)
                and 0 < hours <= limits.MAGNITUDE
            ):
                derived[in_steps] = min(max(round(60 * hours / minutes), 1), _MOST_STEPS[in_steps])
        return derived | content

    @model_validator(mode="after")
    def _lengths_agree(self) -> Self:
        if problems := list(self._length_problems()):
            raise ValueError("\n".join(problems))
        return self

    def _length_problems(self) -> Iterator[str]:
        for in_steps, in_hours in IN_HOURS.items():
            if (hours := getattr(self, in_hours)) is None:
                continue
            steps, stated = 60 * hours / self.step_minutes, getattr(self, in_steps)
            lead = f"{in_hours} = {hours:g} is {steps:,.7g} steps of {self.step_minutes} minutes"
            if abs(steps - round(steps)) > 1e-6 * steps:
                yield f"{lead}. It must be a whole number of steps."
            elif round(steps) > _MOST_STEPS[in_steps]:
                yield f"{lead}. The limit is {_MOST_STEPS[in_steps]:,}."
            elif round(steps) != stated:
                yield f"{lead}, but {in_steps} = {stated}. Remove one of them."
        if self.warm_up_steps and self.rounds > limits.STEPS:
            yield f"the warm-up and the counted steps are {self.rounds:,} rounds. The limit is {limits.STEPS:,}."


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
