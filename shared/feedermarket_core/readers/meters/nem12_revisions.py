"""Choose the current record where NEM12 files give one day of a channel more than once."""

from dataclasses import dataclass

import numpy as np

from feedermarket_core.base.arrays import Flags, Floats, Ints
from feedermarket_core.readers.meters.nem12_records import Channel, update_times_of


@dataclass(frozen=True, eq=False)
class ChannelDays:
    """The numbers of a channel's 300 records."""

    channel: Channel
    dates: Ints  # [days] each midnight
    values: Floats  # [days, intervals]
    quality: np.ndarray  # [days, intervals] a letter each
    is_current: Flags  # [days] no other record replaces it


def mark_replaced(records: list[ChannelDays], by_serial: bool) -> None:
    """Clear `is_current` for each day of one NMI that a record with a later UpdateDateTime replaces.

    With `by_serial`, a record replaces only those with the same meter serial number.
    """
    by_suffix: dict[tuple[str, str], list[ChannelDays]] = {}
    for each in records:
        by_suffix.setdefault((each.channel.suffix, each.channel.serial if by_serial else ""), []).append(each)
    for found in by_suffix.values():
        days, day_of = np.unique(np.concatenate([each.dates for each in found]), return_inverse=True)
        if len(days) == len(day_of):
            continue
        updates = np.concatenate([update_times_of(each.channel) for each in found])
        newest = np.zeros(len(days), np.int64)
        np.maximum.at(newest, day_of, updates)
        is_current = (updates == newest[day_of]) | np.isin(days, _split_changeover_days(found))[day_of]
        ends = np.cumsum([len(each.dates) for each in found])
        for each, flags in zip(found, np.split(is_current, ends[:-1]), strict=True):
            each.is_current[:] = flags


def _split_changeover_days(records: list[ChannelDays]) -> list[int]:
    """Find the days on which one physical meter replaces another, so that both records of the day count.

    The old meter's zeros after the change, and the new one's before it, are set to NaN in place.
    """
    starting: dict[int, dict[str, ChannelDays]] = {}  # by first day and serial number
    for each in records:
        starting.setdefault(each.dates.min(), {})[each.channel.serial] = each
    days = []
    for old in records:
        day = old.dates.max()
        for serial, new in starting.get(day, {}).items():
            if serial == old.channel.serial:
                continue
            before, after = old.values[old.dates.argmax()], new.values[new.dates.argmin()]
            if not ((before > 0).any() and (after > 0).any()):
                continue
            stop = (np.flatnonzero(before > 0)[-1] + 1) * old.channel.step
            if stop <= np.flatnonzero(after > 0)[0] * new.channel.step:
                before[stop // old.channel.step :] = after[: stop // new.channel.step] = np.nan
                days.append(int(day))
    return days
