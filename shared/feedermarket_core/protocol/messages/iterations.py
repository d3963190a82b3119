"""The messages of the iterations of private clearing. Only a node's result is stored."""

from typing import Literal

from feedermarket_core.protocol.messages.base import Matrix, Message


class IterationMessage(Message):
    call: int
    """An answer repeats the number of its call. Between nodes, it is the iteration."""


class Signal(IterationMessage):
    """Each aggregator is to maximise its payoff at these prices, less ½ slope / (its range) × (what it sells)²."""

    kind: Literal["signal"] = "signal"
    aggregators: list[int]
    """[n], as indices."""
    c_per_kwh: Matrix
    """[n, T]"""
    c_per_kvarh: Matrix
    slope: Matrix
    """[2, T]"""


class Answer(IterationMessage):
    """The planned injections of those aggregators that one host speaks for."""

    kind: Literal["answer"] = "answer"
    aggregators: list[int]
    p_kw: Matrix
    """[n, T]"""
    q_kvar: Matrix


class Sweep(IterationMessage):
    """From one node to its neighbour. `market/private/peer.py` says what the values are."""

    kind: Literal["sweep"] = "sweep"
    phase: Literal["offer", "prices", "tally", "verdict"]
    values: Matrix


class NodeResult(Message):
    """A node's last iteration, once the peers have agreed."""

    kind: Literal["node_result"] = "node_result"
    aggregators: list[int]
    signals: Matrix
    """[2 n, T]: active power, then reactive."""
    plans: Matrix
    """[2 n, T]"""
    slope: Matrix
    limits: list[str]
    limit_c: Matrix
    """[limits, T]"""
    prices: Matrix
    """[2, T], at this node."""
    upstream: Matrix
    """[2, T], of the root."""
    residuals: Matrix
