"""The services that a run needs."""

from pathlib import Path

from feedermarket_core.scenario.build import BuiltScenario
from feedermarket_services.aggregator.share import Share
from feedermarket_services.dashboard.listener import Listener
from feedermarket_services.job import Job


def jobs_of(
    built: BuiltScenario, folder: Path, hosts: int, dashboard: Listener | None = None, paused: bool = False
) -> list[Job]:
    """The workers are spread over `hosts` hosts, or over fewer if there are fewer workers."""
    folder, hosts = folder.resolve(), min(hosts, len(built.setup.workers))
    jobs = [Job("recorder", "recorder", folder), Job("coordinator", "coordinator"), Job("dnsp", "dnsp")]
    if built.context.traits.has_node_agents:
        jobs.append(Job("nodes", "nodes"))
    jobs.append(Job("clock", "clock", paused=paused))
    for host in range(hosts):
        jobs.append(Job("aggregators", f"aggregators-{host + 1}", share=Share.of(built, host, hosts)))
    if dashboard:
        jobs.append(Job("dashboard", "dashboard", folder, listener=dashboard, paused=paused))
    return jobs
