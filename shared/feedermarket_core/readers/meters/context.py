"""The state that is shared while one meter file is read, and the meaning of its channels' names."""

import re
from typing import get_args

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.context import OTHER, Context, Kind
from feedermarket_core.readers.series.names import Meaning
from feedermarket_core.readers.series.questions import Entry, quoted_choices
from feedermarket_core.readers.series.settings import Role

ROLE_CHOICES = quoted_choices((*get_args(Role), "meter", "ignore"))


def channel_meaning(name: str, first_release: bool = False) -> Meaning:
    """What a channel's name says. NEM12's suffixes, such as E1 and B1, are understood too."""
    if re.fullmatch(r"(?i)[ebqk]\d", name):  # the suffixes of NEM12
        return Meaning(role="import" if name[0] in "Ee" else "export", other=name[0] in "QqKk")
    return names.meaning(name, first_release)


def _role_of(name: str) -> str | None:
    meaning = channel_meaning(name)
    return OTHER if meaning.other else meaning.role


class MeterContext(Context):
    """The settings, notes and questions of one meter file while it is read."""

    settings: MeterSettings

    def __init__(self, settings: MeterSettings, timezone: str, first_release: bool = False) -> None:
        super().__init__(Kind("meters", "reading", _role_of, is_level=False), settings, timezone, first_release)

    def check_no_other_meters(self, label: str) -> None:
        """Refuse several meters in `columns` where the file gives each row's meter. `label` says where it does."""
        if len({column.meter for column in self.stated.values()} - {None}) > 1:
            raise InputError(f"meters.columns: names several meters, but {label} names the meter of each row.")

    def ask_for_roles(self, topic: str, doubt: str, keys: list[str], advice: str = "", choices: str = "") -> None:
        """Ask what these columns or channels hold."""
        self.questions.ask(topic, doubt, advice or f"In meters.columns, set each to {ROLE_CHOICES}.")
        for key in keys:
            self.questions.offer_in("columns", key, Entry(comment=choices or ROLE_CHOICES))
        if not choices and not self.settings.sign:
            comment = 'for a "net" flow: "import" or "export", whichever is positive'
            self.questions.offer("sign", Entry(comment=comment, is_optional=True))
