"""Everything that `verify` checks."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.record.audit import Check, audit
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.custom_participants import load_participants, named_again
from feedermarket_core.scenario.file import load_scenario

if TYPE_CHECKING:
    from feedermarket_core.record.equilibrium import Equilibrium


def verification(
    folder: RunFolder, equilibrium: bool, participants: Sequence[str]
) -> tuple[Iterator[str], "Equilibrium | None"]:
    """The problems as they are found, and what gathers the regrets meanwhile."""
    try:
        context = folder.context
    except RunError as error:
        return iter([str(error)]), None
    setup = context.setup
    if not (equilibrium or setup.guests or participants):
        return audit(folder), None
    from feedermarket_core.record.equilibrium import Equilibrium, check_custom_participants  # slow to import

    if equilibrium and not context.traits.has_prices:
        raise InputError(f"{folder.path}: had no market, so it has no equilibrium to check.")
    scenario = named_again(load_scenario(folder.path / "scenario.toml", {}), participants)
    guests = load_participants(scenario, setup.timeline, setup.feeder.nodes(), [])
    if list(guests) != setup.guests:
        return iter(["scenario.toml does not list the participants that the log has."]), None
    game = Equilibrium(len(setup.aggregators), guests) if equilibrium else None
    checks: list[Check] = [partial(check_custom_participants, guests)]
    return audit(folder, [*checks, game] if game else checks), game
