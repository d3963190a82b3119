"""Clearing with no coordinator: an agent at each node runs ADMM with its neighbours in the tree."""

from dataclasses import replace

from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.designs.admm import Admm
from feedermarket_core.designs.design import Parties
from feedermarket_core.designs.outcome import WarmStart
from feedermarket_core.designs.traits import Feature
from feedermarket_core.market.private.admm import Agreement
from feedermarket_core.model.window import Window
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.network.radial import RadialNetwork

_ONE_WINDOW = "The node agents clear one window, once."


class PeerToPeer(Admm):
    traits = replace(
        Admm.traits,
        name="peer",
        in_words="cleared among the nodes",
        refuses={
            **Admm.traits.refuses,
            Feature.AC_SAFE: _ONE_WINDOW,
            Feature.SEVERAL_ROUNDS: _ONE_WINDOW,
            Feature.SHARED_WORKERS: "A worker may speak only to the agent of its own node.",
        },
        most_aggregators=limits.AGGREGATORS_PEER,
        has_node_agents=True,
    )

    def check_network(self, network: NetworkModel) -> None:
        radial(network)

    async def agree(self, window: Window, parties: Parties, start: WarmStart) -> Agreement:
        return await parties.agreement_of_nodes(window)


def radial(network: NetworkModel) -> RadialNetwork:
    """The tree along which the agents pass their messages."""
    if not isinstance(network, RadialNetwork):
        raise InputError(f"{PeerToPeer.traits.setting} needs a balanced radial feeder, and this network is not one.")
    return network
