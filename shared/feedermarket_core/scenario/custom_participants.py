"""Custom participants in a run. Their code is loaded only if the user names it, or a scenario that lists it."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from feedermarket_core.base import limits
from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.errors import FeedermarketError, InputError, RunError, did_you_mean
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.participant import Participant, Steps
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.scenario.file import locate_model
from feedermarket_core.scenario.settings import Scenario

if TYPE_CHECKING:
    from feedermarket_core.solvers.custom import CustomPlan, CustomProblem


@dataclass(frozen=True)
class CustomParticipant:
    """One custom participant of a run: where its code is, its parameters, and what the market knows of it."""

    id: str
    node: str
    model: str  # MODULE:CLASS, or FILE.py:CLASS
    parameters: dict[str, Any]
    connection_kw: float = 0.0
    export_kw: float = 0.0
    x0: tuple[float, ...] = ()
    code_sha256: str = ""  # of FILE.py, so that a process which has loaded an earlier version loads it again

    @property
    def is_shipped(self) -> bool:
        """Whether its class comes with feedermarket, and so is no input of the user's."""
        return self.model.startswith("feedermarket.participants:")

    @property
    def file(self) -> Path | None:
        """The file that its class was loaded from, if there is one."""
        name = getattr(sys.modules[_class_of(self.model, self.code_sha256).__module__], "__file__", None)
        return Path(name) if name and Path(name).is_file() else None

    def connection(self, steps: int) -> Fleet:
        """Its connection limits and export capability as a fleet of one, which is all that the market knows of it."""
        limit_kw, export_kw = np.array([self.connection_kw]), np.full((1, steps), self.export_kw)
        return replace(Fleet.empty(1, steps), p_min_kw=-limit_kw, p_max_kw=limit_kw, net_supply_kw=export_kw)

    def problem(self, timeline: Timeline, step: int, steps: int, state: Floats) -> "CustomProblem":
        """Its optimisation problem over the window of `steps` steps that starts in `step` with `state`."""
        from feedermarket_core.solvers.custom import CustomProblem  # slow to import

        times = [timeline.time_of(step + ahead) for ahead in range(steps)]
        hours = timeline.step_minutes / 60
        hour_of_day = np.array([(time.hour + time.minute / 60 + hours / 2) % 24 for time in times])
        return CustomProblem(
            _class_of(self.model, self.code_sha256)(**self.parameters), Steps(hours, times, hour_of_day), state
        )

    def utility_c(self, timeline: Timeline, step: int, plan: "CustomPlan") -> float:
        """Its utility in the executed step. In the run's last step, that includes the terminal utility."""
        terminal_c = 0.0
        if step == timeline.steps - 1:
            terminal_c = self.problem(timeline, step, 1, plan.next_state).terminal_c(plan.next_state)
        return plan.step_utility_c + terminal_c

    @contextmanager
    def naming_errors(self, kind: type[FeedermarketError] = RunError) -> Iterator[None]:
        """Turns whatever the participant's code raises into an error that names the participant and the line."""
        from feedermarket_core.solvers.custom import ModelError

        try:
            yield
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
            stem = Path(self.model.rpartition(":")[0].removesuffix(".py")).name.rpartition(".")[2]
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).stem == stem]
            place = f" ({frames[-1].filename} line {frames[-1].lineno})" if frames else ""
            raise kind(f"participant {self.id} ({self.model}): {cause.rstrip('.')}{place}.") from None


@cache
def _module(name: str, code_sha256: str) -> Any:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(f"_participant_{abs(hash((name, code_sha256)))}", name)
    if spec is None:
        raise ImportError(f"{name} cannot be loaded")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(Path(name).parent))  # for the files beside it
    exec(compile(Path(name).read_bytes(), name, "exec"), vars(module))  # cached bytecode can miss a quick edit
    return module


def _class_of(model: str, code_sha256: str) -> type[Participant]:
    module, _, name = model.rpartition(":")
    found = getattr(_module(module, code_sha256), name)
    if not (isinstance(found, type) and issubclass(found, Participant)):
        raise TypeError(f"{name} is not a subclass of feedermarket.Participant")
    return found


def load_participants(
    scenario: Scenario, timeline: Timeline, nodes: Sequence[str], taken: Sequence[str]
) -> dict[str, CustomParticipant]:
    """Loads the scenario's custom participants, by id. `taken` are the ids that are already in use.

    Each model is built for the first window, so that a bad one is refused before the run.
    """
    count = sum(settings.count for settings in scenario.participants)
    if count > limits.CUSTOM_PARTICIPANTS:
        raise InputError(f"participants: there are {count:,}. The limit is {limits.CUSTOM_PARTICIPANTS:,}.")
    participants: list[CustomParticipant] = []
    seen = Counter[str]()
    for at, settings in enumerate(scenario.participants):
        if settings.node not in nodes:
            hint = did_you_mean(settings.node, nodes)
            raise InputError(f"participants[{at}].node: {settings.node!r} is not a node of the feeder.{hint}")
        stem = settings.id or settings.class_name
        if settings.id and settings.count == 1:
            ids = [stem]
        else:
            ids = [f"{stem}-{seen[stem] + 1 + k}" for k in range(settings.count)]
        seen[stem] += settings.count
        first = _load_and_check(
            CustomParticipant(ids[0], settings.node, settings.model, settings.parameters),
            timeline,
            min(scenario.time.horizon, timeline.steps),
        )
        participants += [replace(first, id=name) for name in ids]
    for name, count in Counter([*taken, *(participant.id for participant in participants)]).items():
        if count > 1:
            raise InputError(f"participants: the id {name!r} is used {count} times.")
    return {participant.id: participant for participant in participants}


def _load_and_check(participant: CustomParticipant, timeline: Timeline, steps: int) -> CustomParticipant:
    """Loads the code and builds its first window. Returns the participant with its limits and starting state."""
    from feedermarket_core.solvers.custom import ModelError, matrices

    with participant.naming_errors(InputError):
        module = participant.model.rpartition(":")[0]
        if module.endswith(".py"):
            participant = replace(participant, code_sha256=hashlib.sha256(Path(module).read_bytes()).hexdigest())
        instance = _class_of(participant.model, participant.code_sha256)(**participant.parameters)
        connection_kw, export_kw = float(instance.connection_kw), float(instance.export_kw)
        if not (0 < connection_kw <= limits.MAGNITUDE and 0 <= export_kw <= limits.MAGNITUDE):
            raise ModelError("connection_kw must be above zero, and export_kw not below")
        x0 = matrices(instance, timeline.step_minutes / 60)[2]
        participant.problem(timeline, 0, steps, x0)
    return replace(participant, connection_kw=connection_kw, export_kw=export_kw, x0=tuple(x0))


def with_trusted_code(scenario: Scenario, named: Sequence[str]) -> Scenario:
    """A run's stored scenario, with each custom participant's code replaced by the `named` model of the same class.

    A run folder may come from anyone, so the code that it names is loaded only if the user names it too.
    """
    by_class = {model.rpartition(":")[2]: locate_model(model, Path()) for model in named}
    needed = {settings.class_name: settings.model for settings in scenario.participants}
    if missing := [model for name, model in needed.items() if name not in by_class]:
        raise InputError(
            *(
                "this run has a custom participant, whose code is loaded only if you name it. If you trust it, add: "
                f"--participant {model!r}"
                for model in missing
            )
        )
    if unused := by_class.keys() - needed.keys():
        raise InputError(f"--participant: this run has no participant of the class {min(unused)!r}.")
    participants = [
        settings.model_copy(update={"model": by_class[settings.class_name]}) for settings in scenario.participants
    ]
    return scenario.model_copy(update={"participants": participants})
