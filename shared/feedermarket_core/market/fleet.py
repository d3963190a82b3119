"""What aggregators know about themselves over one window."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from feedermarket_core.arrays import Floats, Ints, sum_by

PER_AGGREGATOR = ("net_supply_kw", "sheddable_kw", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "storage_count")
PER_STEP = ("net_supply_kw", "sheddable_kw", "u_min_kw", "u_max_kw", "state_weight")


@dataclass(frozen=True)
class Fleet:
    """N aggregators over T steps. Their S storages are listed in the order of their owners."""

    net_supply_kw: Floats  # [N, T], a
    sheddable_kw: Floats  # [N, T]
    p_min_kw: Floats  # [N]
    p_max_kw: Floats  # [N]
    q_min_kvar: Floats  # [N]
    q_max_kvar: Floats  # [N]
    storage_count: Ints  # [N]
    x0_kwh: Floats  # [S]
    x_min_kwh: Floats  # [S]
    x_max_kwh: Floats  # [S]
    target_kwh: Floats  # [S]
    efficiency: Floats  # [S], η
    u_min_kw: Floats  # [S, T]
    u_max_kw: Floats  # [S, T]
    wear_weight: Floats  # [S], ϑ1 in c/kW²
    state_weight: Floats  # [S, T], ϑ2 or ϑ3 in c/kWh², on x(0) to x(T-1)
    terminal_weight: Floats  # [S], ϑ4 in c/kWh², on x(T)

    def __len__(self) -> int:
        return len(self.p_max_kw)

    @property
    def steps(self) -> int:
        return self.net_supply_kw.shape[1]

    @cached_property
    def owner(self) -> Ints:
        """[S]"""
        return np.repeat(np.arange(len(self)), self.storage_count)

    @cached_property
    def first_storage(self) -> Ints:
        """[N + 1]: aggregator i owns the storages from `first_storage[i]` up to `first_storage[i + 1]`."""
        return np.concatenate([[0], np.cumsum(self.storage_count)])

    def by_owner(self, values: Floats) -> Floats:
        """[S] or [S, T], added up to [N] or [N, T]."""
        return sum_by(self.owner, values, len(self))

    def band_kwh(self) -> tuple[Floats, Floats]:
        """The limits on stored energy, widened to where each storage starts so that staying put is allowed."""
        return np.minimum(self.x_min_kwh, self.x0_kwh), np.maximum(self.x_max_kwh, self.x0_kwh)

    def stored_kwh(self, u_kw: Floats, step_hours: float) -> Floats:
        """Equation (1): x(1) onwards, in the shape of `u_kw`."""
        return self.x0_kwh[:, None] + np.cumsum(self.efficiency[:, None] * step_hours * u_kw, axis=1)

    def later_state_weight(self) -> Floats:
        """[S, T], on x(1) to x(T)."""
        return np.hstack([self.state_weight[:, 1:], self.terminal_weight[:, None]])

    def step_utility_c(self, u_kw: Floats, shed_kw: Floats, step_hours: float, lost_load_c_per_kwh: float) -> Floats:
        """f, less the cost of lost load: [N, T'] for the first T' steps."""
        before_kwh = np.hstack([self.x0_kwh[:, None], self.stored_kwh(u_kw, step_hours)[:, :-1]])
        loss = self.wear_weight[:, None] * u_kw**2
        loss += self.state_weight[:, : u_kw.shape[1]] * (before_kwh - self.target_kwh[:, None]) ** 2
        return -self.by_owner(loss) - lost_load_c_per_kwh * step_hours * shed_kw

    def terminal_utility_c(self, stored_kwh: Floats) -> Floats:
        """φ, [N], of the stored energy [S]."""
        return -self.by_owner(self.terminal_weight * (stored_kwh - self.target_kwh) ** 2)

    def utility_c(self, u_kw: Floats, shed_kw: Floats, step_hours: float, lost_load_c_per_kwh: float) -> Floats:
        """Σf + φ over the window, [N]."""
        steps = self.step_utility_c(u_kw, shed_kw, step_hours, lost_load_c_per_kwh)
        return steps.sum(axis=1) + self.terminal_utility_c(self.stored_kwh(u_kw, step_hours)[:, -1])

    def export_capability_kw(self) -> Floats:
        """[N, T]: the most that each could sell in a step, with its storage discharging at full power."""
        return np.clip(self.net_supply_kw - self.by_owner(self.u_min_kw), 0, self.p_max_kw[:, None])

    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def part(self, start: int, stop: int) -> "Fleet":
        """The aggregators from `start` up to `stop`."""
        own, stores = slice(start, stop), slice(self.first_storage[start], self.first_storage[stop])
        return Fleet(**{name: row[own if name in PER_AGGREGATOR else stores] for name, row in self.arrays().items()})

    def during(self, start: int, stop: int, x0_kwh: Floats) -> "Fleet":
        """The steps from `start` up to `stop`, entered with `x0_kwh`."""
        return replace(self, x0_kwh=x0_kwh, **{name: getattr(self, name)[:, start:stop] for name in PER_STEP})

    @staticmethod
    def empty(count: int, steps: int) -> "Fleet":
        """Aggregators that have nothing, and can trade nothing."""
        rows = {field.name: count if field.name in PER_AGGREGATOR else 0 for field in fields(Fleet)}
        arrays: dict[str, Any] = {
            name: np.zeros((size, steps) if name in PER_STEP else size) for name, size in rows.items()
        }
        arrays["storage_count"] = np.zeros(count, np.int64)
        return Fleet(**arrays)

    @staticmethod
    def join(parts: Sequence["Fleet"]) -> "Fleet":
        names = [field.name for field in fields(Fleet)]
        return Fleet(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})
