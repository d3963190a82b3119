"""Check that meter data are plausible for homes: solar by day, a peak of some kilowatts, and no energy counted twice.

A failed check becomes a question only if the reader has assumed a role or a clock. What the file or the user states is
kept, with a warning.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.zones import DAY
from feedermarket_core.readers.meters.context import MeterContext
from feedermarket_core.readers.meters.flows import MOST_FLOWS_OF_A_HOME, Flow, Quantity, is_near
from feedermarket_core.readers.meters.parts import part_in
from feedermarket_core.readers.meters.traces import Trace
from feedermarket_core.readers.series.notes import name_meters

_DAYS_EXAMINED = 14
_HOURS = np.arange(24) + 0.5
_IS_NIGHT = (_HOURS > 22) | (_HOURS < 3)
_SOLAR_NOON_H, _MOST_HOURS_OFF = 12.75, 4.0  # on wall clocks, with room for summer time and for roofs that face west
_MOST_KW, _LEAST_KW = 100.0, 0.02  # of a home's peak
_MOST_COMPARED = 60  # flows of one role, of which every pair is compared


@dataclass(frozen=True, eq=False)
class _Profile:
    """A flow's energy in each hour of the run's day, [24], over its first days."""

    meter: str
    quantity: Quantity
    step: int
    kwh: Floats  # in the direction of its role
    reverse_kwh: Floats
    has_whole_day: bool

    @property
    def label(self) -> str:
        return repr(self.quantity.name)

    @cached_property
    def net_kwh(self) -> Floats:
        return self.kwh - self.reverse_kwh

    @cached_property
    def is_flat(self) -> bool:
        return is_near(self.net_kwh.sum() / 24, self.net_kwh)


class PlausibilityChecks:
    """Collects the meters of a file, one at a time, and then checks them."""

    def __init__(self, source: str, context: MeterContext, *, is_clock_assumed: bool, may_repeat_flows: bool) -> None:
        """`may_repeat_flows` is true for a table, which may have a sum beside its parts, and false for NEM12."""
        self._source, self._context = source, context
        self._is_clock_assumed, self._may_repeat_flows = is_clock_assumed, may_repeat_flows
        self._profiles: list[_Profile] = []
        self._peak_kw: dict[str, float] = {}

    def add(self, flows: list[Flow], trace: Trace) -> None:
        profiles = [self._profile(flow) for flow in flows]
        self._profiles += profiles
        extremes = np.fmax.reduce(trace.net_kwh), -np.fmin.reduce(trace.net_kwh)
        self._peak_kw[trace.meter] = float(np.nan_to_num(max(extremes))) * 3600 / trace.step
        if len(profiles) > 1 and self._may_repeat_flows:
            self._check_repeats(profiles)

    def check(self) -> None:
        if not self._profiles:
            return
        self._check_sizes()
        self._check_export_alone()
        self._check_solar_hours()
        if len(self._peak_kw) > 1 and self._may_repeat_flows:
            self._check_repeats(self._profiles)

    def _profile(self, flow: Flow) -> _Profile:
        kwh, seconds = np.zeros((2, 24)), 0
        for part in flow.parts:
            count = _DAYS_EXAMINED * DAY // part.step
            starts, values = part.starts[:count], part.values[:count]
            if len(starts):
                offset = self._context.run_clock.moment(starts[0]).utcoffset()
                hours = (starts + (int(offset.total_seconds()) if offset else 0)) // 3600 % 24
                kwh += [np.bincount(hours, np.fmax(side, 0), 24) for side in (values, -values)]
                seconds += len(starts) * part.step
        step = next((part.step for part in flow.parts if not np.isnan(part.values[:1000]).all()), 0)
        return _Profile(flow.meter, flow.quantity, step, kwh[0], kwh[1], seconds >= 0.95 * DAY)

    def _check_sizes(self) -> None:
        meter = max(self._peak_kw, key=self._peak_kw.__getitem__)
        peak_kw = self._peak_kw[meter] * self._context.settings.scale
        if peak_kw > _MOST_KW:
            doubt, settings = f"{peak_kw:,.0f} kW, far more", "meters.unit, meters.cumulative and meters.scale"
        elif 0 < peak_kw < _LEAST_KW:
            doubt, settings = f"only {peak_kw:.2g} kW, far less", "meters.unit"
        else:
            return
        self._context.notes.warn(
            "size", f"{self._source}: meter {meter} reaches {doubt} than a home. Check {settings}."
        )

    def _check_export_alone(self) -> None:
        """Warn of a meter that only exports, which is more likely the export meter of another home in the file."""
        others = {profile.meter for profile in self._profiles if profile.quantity.role != "export"}
        if others and (exporting := set(self._peak_kw) - others):
            doubt = f"{self._source} has nothing but export for {name_meters(exporting)}, read as a home by itself."
            advice = 'If the file holds one home, set the column of meters to "ignore".'
            self._context.notes.warn("export", f"{doubt} {advice}")

    def _check_solar_hours(self) -> None:
        context, source = self._context, self._source
        profiles = [profile for profile in self._profiles if profile.has_whole_day]
        solar = [profile for profile in profiles if profile.quantity.role == "solar"]
        noon = _peak_hour(np.sum([profile.kwh for profile in solar], axis=0)) if solar else None
        if noon is not None and _hours_apart(noon, _SOLAR_NOON_H) > _MOST_HOURS_OFF:
            doubt = (
                f"{source}: its solar is highest at about {round(noon) % 24}:00 on the run's clock, "
                f"{context.run_clock.name}."
            )
            advice = "Set meters.timezone to the file's clock, and time.timezone to that of the homes."
            if self._is_clock_assumed and not context.questions.is_open("start", "time_format", "columns"):
                context.questions.ask_for("timezone", doubt, advice)
            context.notes.warn("night", f"{doubt} {advice}")
        for profile in profiles:
            role, name = profile.quantity.role, f"{source}: {profile.label} of meter {profile.meter}"
            outward = profile.kwh if role in ("solar", "export") else profile.reverse_kwh
            night_share = outward[_IS_NIGHT].sum() / outward.sum() if outward.sum() > 0.5 else 0.0
            if night_share > (0.05 if role == "solar" else 0.15):
                settings = "meters.sign" if role == "net" else "meters.columns"
                warning = f"{name} {'generates' if role == 'solar' else 'exports'} at night. Check {settings}"
                context.notes.warn("night", f"{warning}, meters.timezone and time.timezone.")
            elif role not in ("solar", "export") and _is_like_solar(profile.kwh) and not part_in(profile.quantity.name):
                doubt = f"{name} is read as drawn, but follows the sun."
                if profile.quantity.stated or not profile.quantity.key or len(profiles) > MOST_FLOWS_OF_A_HOME:
                    context.notes.warn("sun", f"{doubt} Check meters.columns and meters.sign.")
                elif not context.questions.is_open("columns"):
                    context.ask_for_roles("sun", doubt, [each.quantity.key for each in profiles if each.quantity.key])

    def _check_repeats(self, profiles: list[_Profile]) -> None:
        """Look for a flow that equals another of its role, or the sum of all others."""
        by_role: dict[str, list[_Profile]] = {}
        for profile in profiles:
            if not profile.is_flat and not part_in(profile.quantity.name):
                by_role.setdefault(profile.quantity.role, []).append(profile)
        for alike in by_role.values():
            self._check_for_a_sum(alike)
            for one, other in combinations(alike[:_MOST_COMPARED], 2):
                if one.quantity.name != other.quantity.name and is_near(other.net_kwh, one.net_kwh):
                    forms = {(each.quantity.unit, each.quantity.is_total, each.step) for each in (one, other)}
                    is_joined = all(each.quantity.stated and each.quantity.stated.meter for each in (one, other))
                    asks = len(forms) > 1 and one.meter == other.meter and not is_joined
                    self._report_double_count(f"{one.label} and {other.label} hold the same energy", [one, other], asks)

    def _check_for_a_sum(self, profiles: list[_Profile]) -> None:
        if len(profiles) < 3:
            return
        kwh = np.array([profile.net_kwh for profile in profiles])
        at = int(np.abs(2 * kwh - kwh.sum(axis=0)).sum(axis=1).argmin())
        total, others = profiles[at], np.delete(kwh, at, axis=0)
        if not is_near(others.sum(axis=0), total.net_kwh):
            return
        # Made-up homes are often one shape in several sizes.
        is_scaled = is_near(total.net_kwh * np.abs(others[0]).sum() / np.abs(total.net_kwh).sum(), others[0])
        has_own_key = sum(profile.quantity.key == total.quantity.key for profile in profiles) == 1
        asks = has_own_key and not is_scaled and not total.quantity.stated
        self._report_double_count(f"{total.label} of meter {total.meter} is the sum of the others", [total], asks)

    def _report_double_count(self, doubt: str, profiles: list[_Profile], asks: bool) -> None:
        doubt = f"{self._source}: {doubt}, so that one flow may be counted twice."
        advice = "If it is, leave a repeat out with meters.columns or meters.where."
        if asks:
            keys = [profile.quantity.key for profile in profiles]
            self._context.ask_for_roles(
                "twice", doubt, keys, f'{advice} If not, give each like {{ role = "load", meter = "north" }}.'
            )
        else:
            self._context.notes.warn("twice", f"{doubt} {advice}")


def _hours_apart(one: float, other: float) -> float:
    return abs((one - other + 12) % 24 - 12)


def _peak_hour(kwh: Floats) -> float | None:
    """The centre of a day's energy [24] as an hour, or None if the energy is not concentrated as solar is."""
    if np.count_nonzero(kwh) < 5:
        return None
    centre = np.sum(kwh * np.exp(2j * np.pi * _HOURS / 24)) / kwh.sum()
    return float(np.angle(centre) * 12 / np.pi % 24) if abs(centre) > 0.55 else None


def _is_like_solar(kwh: Floats) -> bool:
    if kwh[_IS_NIGHT].sum() > 0.002 * kwh.sum() or (noon := _peak_hour(kwh)) is None:
        return False
    has_dawn = kwh[kwh > 0].min() < 0.3 * kwh.max()  # unlike a pump on a timer
    return bool(has_dawn) and _hours_apart(noon, _SOLAR_NOON_H) < 2
