"""The messages of the iterations of private clearing. Of these, the log keeps only `NodeResult`."""

from typing import Literal

from feedermarket_core.base.packed import Matrix
from feedermarket_core.protocol.messages.base import Message


class IterationMessage(Message):
    call: int
    """The number that pairs an answer with its signal. Between nodes, it is the iteration."""


class Signal(IterationMessage):
    """The prices of one iteration of private clearing.

    Each aggregator is to maximise its payoff at these prices, less ½ slope / (its range) × (what it sells)².
    """

    kind: Literal["signal"] = "signal"
    aggregators: list[int]
    """[n]: the aggregators that it is for, as indices."""
    c_per_kwh: Matrix
    """[n, T]"""
    c_per_kvarh: Matrix
    slope: Matrix
    """[2, T]: the slope of the penalty, for active and for reactive power."""


class Answer(IterationMessage):
    """The injections that one host's aggregators plan at the prices of a signal."""

    kind: Literal["answer"] = "answer"
    aggregators: list[int]
    p_kw: Matrix
    """[n, T]"""
    q_kvar: Matrix


class Sweep(IterationMessage):
    """A node agent's message to its neighbour in peer clearing. `market/private/peer.py` says what the values are."""

    kind: Literal["sweep"] = "sweep"
    phase: Literal["offer", "prices", "tally", "verdict"]
    values: Matrix


class NodeResult(Message):
    """A node agent's last iteration, once all agents have converged."""

    kind: Literal["node_result"] = "node_result"
    aggregators: list[int]
    signals: Matrix
    """[2 n, T]: the last signals to the node's aggregators, for active power and then for reactive."""
    plans: Matrix
    """[2 n, T]: their planned injections, in the same order."""
    slope: Matrix
    limits: list[str]
    limit_c: Matrix
    """[limits, T]: the price of each constraint that `limits` names."""
    prices: Matrix
    """[2, T]: the prices of energy and of reactive power at this node."""
    upstream: Matrix
    """[2, T]: active and reactive power from the upstream grid. It is empty for every node but the root."""
    residuals: Matrix
