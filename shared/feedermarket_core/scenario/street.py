"""The street: a feeder file's loads, solar and generators that stay outside the market, on the run's steps."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date, timedelta
from math import lcm

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.counting import listed
from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.network.circuit import Injection, Street
from feedermarket_core.readers.feeders.result import Device, Shape
from feedermarket_core.scenario.profiles import solar_kw_per_kwp
from feedermarket_core.scenario.settings.grid import FeederSettings

_SUN = Shape("the sun", "daily", np.arange(1, 49) / 2, solar_kw_per_kwp(np.arange(48) / 2 + 0.25))
_SOLAR_NAME = re.compile(r"solar|photovolt|(?<![a-z])pv(?!bus)|pv(?![a-z])", re.IGNORECASE)
_DAYS_EXAMINED = 366
_FAINT = 0.01  # of a shape's peak. Less light than this at midnight is an error of measurement, and not worth a warning
_DECIMALS = 10


def build_street(
    devices: Sequence[Device], replaced: Collection[int], settings: FeederSettings, timeline: Timeline
) -> tuple[Street, list[str], list[str]]:
    """The street, with notes and warnings. The fleet replaces the loads of the `replaced` customers."""
    if not settings.has_background:
        devices = []
    elif settings.background == "others":
        devices = [device for device in devices if device.kind != "load" or device.customer not in replaced]
    devices = [_at_available_power(device) for device in devices if device.kw or device.kvar or device.solar]

    shapes, scale = _Shapes(timeline), settings.background_scale
    injections: list[Injection] = []
    solar = []
    for device in devices:
        rating_kva = device.solar.inverter.kva if device.solar else 0.0
        if not scale * max(abs(complex(device.kw, device.kvar)), rating_kva) <= limits.MAGNITUDE:
            raise InputError(f"feeder.background_scale: takes {device.name} above {limits.MAGNITUDE:g} kVA.")
        if is_solar := shapes.is_solar(device):
            solar.append(device)
        kw_shape, kvar_shape = shapes.of(device, is_solar)
        if device.solar:
            inverter, kw = device.solar.inverter.scaled(scale), scale * device.kw
            injections.append(
                Injection(customer=device.customer, kw=kw, shape=kw_shape, is_solar=True, inverter=inverter)
            )
            continue
        parts = [(device.kw, device.kvar, kw_shape)]
        if kvar_shape != kw_shape:
            parts = [(device.kw, 0.0, kw_shape), (0.0, device.kvar, kvar_shape)]
        injections += [
            Injection(customer=device.customer, kw=scale * kw, kvar=scale * kvar, shape=shape, is_solar=is_solar)
            for kw, kvar, shape in parts
            if kw or kvar
        ]

    source_pu, notes = _source_pu(settings, timeline)
    notes += _notes(devices, solar, replaced, scale)
    warnings = []
    if shapes.lit_at_midnight:
        warnings.append(
            "Solar shapes in the feeder's file shine at midnight, so they are cut to the hours of daylight. Check that "
            f"they start at midnight, local time: {listed(shapes.lit_at_midnight)}."
        )
    return Street(injections=injections, shapes=shapes.rows, source_pu=source_pu), notes, warnings


def _at_available_power(device: Device) -> Device:
    """A solar system at its available power, before its inverter's rating and curves act. Others are unchanged."""
    if device.solar is None:
        return device
    return replace(device, kw=device.solar.kw, kvar=0.0, kw_shape=device.solar.shape, kvar_shape=None)


def mean_by_step(shape: Shape, timeline: Timeline) -> Floats:
    """[steps]: the shape's mean over each step, on the wall clock."""
    minutes = timeline.wall_minutes
    if shape.period == "yearly":
        first_day = timeline.time_of(0).date()
        days = [first_day + timedelta(day) for day in range(minutes.max() // 1440 + 1)]
        day_of_year = np.array([(day - date(day.year, 1, 1)).days for day in days])
        minutes = 1440 * day_of_year[minutes // 1440] + minutes % 1440
    return _means(shape, minutes, timeline.step_minutes)


def _means(shape: Shape, start_minutes: Ints, minutes: int) -> Floats:
    """The shape's mean over so many minutes from each start."""
    edges = np.round(60 * np.append(0.0, shape.ends_hours), 7)
    integral = np.append(0.0, np.cumsum(shape.values * np.diff(edges)))
    starts = start_minutes % edges[-1]
    repeats, ends = np.divmod(starts + minutes, edges[-1])
    total = repeats * integral[-1] + np.interp(ends, edges, integral) - np.interp(starts, edges, integral)
    return np.round(total / minutes, _DECIMALS) + 0.0


def _one_period(series: Floats, timeline: Timeline) -> Floats:
    """`series` [rows, steps] cut to one step, one day or one week, if repeating that gives the whole."""
    for minutes in (timeline.step_minutes, 1440, 7 * 1440):
        period = lcm(minutes, timeline.step_minutes) // timeline.step_minutes
        if np.array_equal(series[:, period:], series[:, :-period]):
            return series[:, :period].copy()
    return series


class _Shapes:
    """The street's distinct shapes on the run's steps."""

    def __init__(self, timeline: Timeline) -> None:
        self.rows: list[Floats] = []
        self.lit_at_midnight: list[str] = []
        self._timeline = timeline
        self._values = 0
        self._row_of_shape: dict[tuple[Shape, bool], int] = {}
        self._row_of_values: dict[bytes, int] = {}
        self._is_sunlike: dict[Shape, bool] = {}

    def is_solar(self, device: Device) -> bool:
        """Whether it is solar, or else a generator or negative load whose name or shape says so."""
        if device.kind == "solar":
            return True
        shape = device.kw_shape
        if device.kind == "storage" or device.kw <= 0 or (shape and shape.values.min() < -_FAINT * shape.values.max()):
            return False  # it draws power
        if _SOLAR_NAME.search(device.name) or (shape and _SOLAR_NAME.search(shape.name)):
            return True
        if shape and shape not in self._is_sunlike:
            by_hour = _by_hour_of_day(shape)
            is_dark = np.abs(np.roll(by_hour, 2)[:6]).max() <= _FAINT * by_hour.max()  # from 22:00 to 04:00
            self._is_sunlike[shape] = bool(is_dark and by_hour.max() > 0 and 9 <= by_hour.argmax() < 15)
        return bool(shape and self._is_sunlike[shape])

    def of(self, device: Device, is_solar: bool) -> tuple[int | None, int | None]:
        """The indices in `rows` of the shapes that multiply the device's kW and its kvar."""
        kw_shape, kvar_shape = device.kw_shape, device.kvar_shape
        if is_solar and not _varies(kw_shape):
            level = kw_shape.values[0] if kw_shape else 1.0
            kw_shape = kvar_shape = _SUN if level == 1 else replace(_SUN, values=level * _SUN.values)
        return self._row(kw_shape, is_solar), self._row(kvar_shape, is_solar and kvar_shape is kw_shape)

    def _row(self, shape: Shape | None, is_solar: bool) -> int | None:
        if shape is None:
            return None
        if (shape, is_solar) not in self._row_of_shape:
            values = mean_by_step(shape, self._timeline)
            if is_solar:
                values = self._by_daylight(shape, values)
            row = _one_period(values[None], self._timeline)
            at = self._row_of_shape[shape, is_solar] = self._row_of_values.setdefault(row.tobytes(), len(self.rows))
            if at == len(self.rows):
                self.rows.append(row)
                self._values += row.size
            if self._values > limits.STREET_VALUES:
                raise InputError(
                    f"feeder.file: its shapes come to more than {limits.STREET_VALUES:,} values over this run. Run "
                    'fewer steps, or set feeder.background = "none".'
                )
        return self._row_of_shape[shape, is_solar]

    def _by_daylight(self, shape: Shape, values: Floats) -> Floats:
        """A solar shape's `values` [steps]. If the shape is not zero around midnight, its night is set to zero."""
        midnight = np.abs(_by_hour_of_day(shape)[[-1, 0]]).max()
        if not midnight:
            return values
        daylight = mean_by_step(replace(_SUN, values=(_SUN.values > 0).astype(float)), self._timeline)
        faint = _FAINT * np.abs(shape.values).max()
        if midnight <= faint:
            return np.where((daylight == 0) & (np.abs(values) <= faint), 0.0, values)
        self.lit_at_midnight.append(shape.name)
        return values * daylight


def _varies(shape: Shape | None) -> bool:
    return shape is not None and bool(np.ptp(shape.values))


def _by_hour_of_day(shape: Shape) -> Floats:
    """[24]: the shape's mean in each hour of the day."""
    days = int(np.clip(np.ceil(shape.ends_hours[-1] / 24), 1, _DAYS_EXAMINED))
    return _means(shape, 60 * np.arange(24 * days), 60).reshape(days, 24).mean(axis=0)


def _source_pu(settings: FeederSettings, timeline: Timeline) -> tuple[Floats | None, list[str]]:
    if settings.source_file is None:
        return None, []
    from feedermarket_core.readers.source_voltage import read_source_voltage  # slow to import

    v_pu, notes = read_source_voltage(settings.source_file, timeline)
    return _one_period(np.round(v_pu, _DECIMALS), timeline), notes


def _notes(devices: Sequence[Device], solar: Sequence[Device], replaced: Collection[int], scale: float) -> list[str]:
    solar_names = {device.name for device in solar}
    others = [device for device in devices if device.name not in solar_names]
    loads = [device for device in others if device.kind == "load"]
    notes = []
    for what, group, sign, unshaped in (
        ("Loads", loads, -1, "are constant"),
        ("Solar systems", solar, 1, "follow the synthetic day's sun"),
        ("Generators and storage", [device for device in others if device.kind != "load"], 1, "are constant"),
    ):
        if group:
            total_kw = sign * scale * sum(device.kw for device in group) + 0.0
            shaped = sum(_varies(device.kw_shape) for device in group)
            how = f"The file's shapes drive {shaped:,} of them, and the others {unshaped}"
            if shaped in (0, len(group)):
                how = "They follow the file's shapes" if shaped else f"They {unshaped}"
            notes.append(f"{what} that stay as background: {len(group):,}, of {total_kw:,.1f} kW. {how}.")
    if taken := [device.name for device in solar if device.kind != "solar"]:
        notes.append(f"Taken for solar, by their names or shapes: {listed(taken)}.")
    if on_curves := sum(bool(device.solar and device.solar.inverter.has_curves) for device in solar):
        notes.append(f"Solar systems that follow the file's Volt-VAr or Volt-Watt curves: {on_curves:,}.")
    if behind := sum(device.customer in replaced for device in solar):
        notes.append(
            f"Solar systems behind the connections of homes: {behind:,}. They stay outside the market, beside the "
            "homes' own solar."
        )
    if exporting := [device.name for device in loads if device.kw > 0 and not device.kw_shape]:
        notes.append(f"Negative loads that have no shape export by night too: {listed(exporting)}.")
    return notes
