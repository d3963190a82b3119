"""The entry point of `verify`: the audit, plus the checks of custom participants and of the equilibrium."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from feedermarket_core.base.errors import InputError, RunError
from feedermarket_core.record.audit import Check, audit
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.custom_participants import load_participants, with_trusted_code
from feedermarket_core.scenario.file import load_scenario

if TYPE_CHECKING:
    from feedermarket_core.record.equilibrium import Equilibrium


def verification(
    folder: RunFolder,
    equilibrium: bool,
    participants: Sequence[str],
    on_progress: Callable[[int], None] = lambda _: None,
) -> tuple[Iterator[str], "Equilibrium | None"]:
    """A run's problems as a lazy iterator, and the equilibrium check if one was asked for.

    That check gathers the regrets while the problems are read. `participants` name the code of the run's custom
    participants.
    """
    try:
        context = folder.context
    except RunError as error:
        return iter([str(error)]), None
    setup = context.setup
    if not (equilibrium or setup.guests or participants):
        return audit(folder, (), on_progress), None
    from feedermarket_core.record.equilibrium import Equilibrium, check_custom_participants  # slow to import

    if equilibrium and not context.traits.has_prices:
        raise InputError(f"{folder.path}: had no market, so it has no equilibrium to check.")
    scenario = with_trusted_code(load_scenario(folder.path / "scenario.toml", {}), participants)
    custom_participants = load_participants(scenario, setup.timeline, setup.feeder.nodes(), [])
    if list(custom_participants) != setup.guests:
        problem = "scenario.toml does not list the participants that log/setup.jsonl.gz has. Restore what changed."
        return iter([problem]), None
    checks: list[Check] = [partial(check_custom_participants, custom_participants)]
    if not equilibrium:
        return audit(folder, checks, on_progress), None
    equilibrium_check = Equilibrium(len(setup.aggregators), custom_participants)
    return audit(folder, [*checks, equilibrium_check], on_progress), equilibrium_check
