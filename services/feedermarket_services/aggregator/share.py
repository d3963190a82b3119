"""The part of the fleet that one host is given."""

from dataclasses import dataclass

from feedermarket_core.market.fleet import Fleet
from feedermarket_core.scenario.world import World


@dataclass(frozen=True)
class Share:
    data: dict[str, Fleet]  # by worker, over every step that a window reaches
    fleet_sha256: str

    @classmethod
    def of(cls, world: World, host: int, hosts: int) -> "Share":
        """Workers are dealt out in turn. `host` counts from 0."""
        workers = list(world.setup.workers.items())[host::hosts]
        return cls({name: world.fleet.part(own.start, own.stop) for name, own in workers}, world.setup.fleet_sha256)
