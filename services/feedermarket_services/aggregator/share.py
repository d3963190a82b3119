"""A host's share of the fleet: the private data of the workers that it runs."""

from dataclasses import dataclass

from feedermarket_core.scenario.build import BuiltScenario
from feedermarket_core.scenario.custom_participants import CustomParticipant
from feedermarket_core.scenario.forecast import Forecast


@dataclass(frozen=True)
class Share:
    inputs: dict[str, Forecast | CustomParticipant]  # by worker
    fleet_sha256: str
    physical_storage: bool

    @classmethod
    def of(cls, built: BuiltScenario, host: int, hosts: int) -> "Share":
        """The share of one of `hosts` hosts, to which the workers are assigned in turn. `host` counts from 0."""
        workers = list(built.setup.workers.items())[host::hosts]
        inputs = {
            name: built.custom_participants.get(name) or built.forecast.part(span.start, span.stop)
            for name, span in workers
        }
        return cls(inputs, built.setup.fleet_sha256, built.setup.physical_storage)
