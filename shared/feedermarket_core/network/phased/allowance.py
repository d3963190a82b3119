"""Allowances: how far a limit is relaxed when load and generation outside the market (the street) leave no room.

If the street violates a limit by itself, the limit is relaxed until homes can draw their load, or draw nothing. If
homes' load violates it only together with the street's solar, it is relaxed by at most that solar's effect.

A limit that homes' load violates on its own is not relaxed, since keeping it is the market's job.
"""

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints, Phasors
from feedermarket_core.base.errors import RunError
from feedermarket_core.network.phased.states import States

# A relaxed limit gets this much spare room, so that an AC correction can converge without shedding load.
CLEARANCE_PU = 3e-4
CLEARANCE_RATING = 2e-3


def drawable_kw(point_load_kw: Floats, import_max_kw: Floats) -> Floats:
    """[K, T]: the part of homes' load that the upstream grid can supply. Half of its limit [T] is left for losses."""
    return np.minimum(1, import_max_kw / 2 / np.maximum(point_load_kw.sum(axis=0), 1e-9)) * point_load_kw


class Allowances:
    """Computes the allowances of a run's windows. It caches the last window's steps, since most recur in the next."""

    def __init__(self, states: States) -> None:
        self._states, limits = states, states.limits
        is_voltage = np.arange(len(limits.monitored)) < 2 * limits.ports
        self._clearance_pu = np.where(is_voltage, CLEARANCE_PU, CLEARANCE_RATING)[:, None]
        self._found: dict[tuple[int, bool, bytes], Floats] = {}

    def clearance(self, bound: Floats) -> Floats:
        """[M, T]: the spare room that a moved limit gets, at the ratings in force in the bounds [M, T]."""
        return self._clearance_pu * self._states.limits.per_pu_at(bound)

    def over(self, step: int, bound: Floats, point_load_kw: Floats, in_ac: bool) -> Floats:
        """The allowances [M, T] of a window that starts at `step`, for its bounds [M, T] and homes' load [K, T].

        They are found in AC if `in_ac` is set, and else in the linear model.
        """
        keys = [
            (step + t, in_ac, point_load_kw[:, t].tobytes() + bound[:, t].astype(np.float32).tobytes())
            for t in range(bound.shape[1])
        ]
        known = self._found
        if new := [t for t, key in enumerate(keys) if key not in known]:
            columns = self.of_steps(step + np.array(new), bound[:, new], point_load_kw[:, new], in_ac)
            known = known | {keys[t]: column for t, column in zip(new, columns.T, strict=True)}
        self._found = {key: known[key] for key in keys}
        return np.column_stack([known[key] for key in keys])

    def of_steps(self, steps: Ints, bound: Floats, point_load_kw: Floats, in_ac: bool) -> Floats:
        """As `over`, for any steps [T], and without the cache."""
        states = self._states
        street_kva = states.injections_kva(steps)
        stated = bound + states.limits.usage(states.linear(steps, street_kva))

        def excess(kva: Phasors, has_sun: bool = True) -> Floats:
            """The usage above each limit, [M, T]. NaN in a step that has no AC solution."""
            over = states.limits.usage(states.linear(steps, kva)) - stated
            if in_ac:
                state = states.settle(steps, kva, has_sun=has_sun, everywhere=False)
                over -= states.limits.usage_error(states.error(steps, kva, state))
            return states.limits.worst_side(over)

        def with_clearance(move: Floats) -> Floats:
            return move + self.clearance(bound + np.fmax(move, 0))

        alone = excess(street_kva)
        if (unsolved := np.isnan(alone).any(axis=0)).any():
            raise RunError(f"the rest of the street has no AC solution in step {steps[unsolved.argmax()]}.")
        solar_kva, is_broken = states.street.solar_kva(steps), alone > -self.clearance(bound) / 2
        if not (is_broken.any() or solar_kva.any()):
            return np.zeros_like(bound)
        loaded_kva = states.injections_kva(steps, -point_load_kw.astype(complex))
        loaded = excess(loaded_kva)
        by_solar = np.zeros_like(bound)
        if solar_kva.any():
            solars_part = loaded - excess(loaded_kva - solar_kva, has_sun=False)
            by_solar = np.where((loaded > 0) & (solars_part > 0), with_clearance(np.fmin(loaded, solars_part)), 0.0)
        return np.where(is_broken, with_clearance(np.fmax(alone, loaded)), by_solar)
