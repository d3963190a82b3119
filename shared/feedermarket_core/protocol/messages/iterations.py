"""The iterations of private clearing. Only a node's result is stored."""

from typing import Literal

import numpy as np

from feedermarket_core.market.private.admm import Signals
from feedermarket_core.protocol.messages.base import Matrix, Message
from feedermarket_core.protocol.messages.setup import Setup


class Talk(Message):
    call: int
    """An answer repeats the number of its call. Between nodes, it is the iteration."""


class Signal(Talk):
    """Each aggregator is to maximise its payoff at these prices, less ½ slope / (its range) × (what it sells)²."""

    kind: Literal["signal"] = "signal"
    aggregators: list[int]
    """[n], as indices."""
    c_per_kwh: Matrix
    """[n, T]"""
    c_per_kvarh: Matrix
    slope: Matrix
    """[2, T]"""

    def signals(self, rows: list[int]) -> Signals:
        return Signals(np.array([self.c_per_kwh[rows], self.c_per_kvarh[rows]]), self.slope)

    def check(self, setup: Setup) -> None:
        self._expect((len(self.aggregators), setup.window_steps(self.step)), "c_per_kwh", "c_per_kvarh")
        self._expect((2, setup.window_steps(self.step)), "slope")


class Answer(Talk):
    """The planned injections of those aggregators that one host speaks for."""

    kind: Literal["answer"] = "answer"
    aggregators: list[int]
    p_kw: Matrix
    """[n, T]"""
    q_kvar: Matrix

    def check(self, setup: Setup) -> None:
        self._expect((len(self.aggregators), setup.window_steps(self.step)), "p_kw", "q_kvar")


class Sweep(Talk):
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
