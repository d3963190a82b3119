"""The part of the fleet that one host is given."""

from dataclasses import dataclass

from feedermarket_core.scenario.guests import Guest
from feedermarket_core.scenario.outlook import Outlook
from feedermarket_core.scenario.world import World


@dataclass(frozen=True)
class Share:
    data: dict[str, Outlook | Guest]  # by worker
    fleet_sha256: str
    physical_storage: bool

    @classmethod
    def of(cls, world: World, host: int, hosts: int) -> "Share":
        """Workers are dealt out in turn. `host` counts from 0."""
        workers = list(world.setup.workers.items())[host::hosts]
        data = {name: world.guests.get(name) or world.outlook.part(own.start, own.stop) for name, own in workers}
        return cls(data, world.setup.fleet_sha256, world.setup.physical_storage)
