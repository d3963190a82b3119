"""The network models that a run can use."""

from collections.abc import Sequence

from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.model import NetworkModel
from feedermarket_core.network.phased.network import PhasedNetwork
from feedermarket_core.network.radial import RadialNetwork

MODELS: list[type[NetworkModel]] = [PhasedNetwork, RadialNetwork]


def build_network(feeder: Feeder, aggregator_nodes: Sequence[str]) -> NetworkModel:
    """The feeder in the first model that suits it."""
    model = next(model for model in MODELS if model.suits(feeder))
    return model(feeder, aggregator_nodes)
