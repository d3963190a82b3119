"""A round's messages and where its time went, and the solver's work over the run."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from feedermarket_core.market.certificate import (
    BALANCE_SHARE,
    CONSTRAINT_SHARE,
    DEVICE_LIMIT_KW,
    DUAL_C_PER_KWH,
    GAP_SHARE,
)
from feedermarket_core.record.round import Round
from feedermarket_core.views.blocks import BLUE, ORANGE, PALETTE, RED, Axis, Block, Chart, Series, Table
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import counted, gist

_MOST_SHOWN = 200
_WORK_THAT_ENDS_WITH = {
    "tick": "",
    "offer": "Aggregators offer",
    "capability": "Aggregators state their capability",
    "ac_check": "Clearing and AC check",
    "node_result": "The nodes agree",
    "standin": "Waiting for the silent",
    "request": "Coordinator gathers",
    "envelopes": "Envelopes, beside clearing",
    "prices": "Clearing",
    "trade": "Aggregators respond",
    "settlement": "Settlement",
    "grid": "AC power flow",
}
_WORK_WITH_NO_MARKET = _WORK_THAT_ENDS_WITH | {
    "envelopes": "Limits",
    "ac_check": "Homes' plans and inverters' curves",
    "prices": "Homes' plans",
}
_CHECKS = {
    "Own limits": ("own_limits_kw", DEVICE_LIMIT_KW),
    "Balance": ("balance_share", BALANCE_SHARE),
    "Grid limits": ("row_share", CONSTRAINT_SHARE),
    "Duality gap": ("gap_share", GAP_SHARE),
    "Dual residual": ("dual_c_per_kwh", DUAL_C_PER_KWH),
}


def messages(history: History, choice: Choice) -> Iterator[Block]:
    settled, setup = history.round(choice.step), history.setup
    has_prices = history.context.traits.has_prices
    yield _timeline(settled)
    counts = {"Messages": "messages", "Bytes": "bytes", "Discarded": "discarded", "Restarts": "restarts"}
    rows = [(label, f"{history.column('metrics', key)[choice.step]:,}") for label, key in counts.items()]
    if has_prices:
        rows.append(("Cleared by", f"{settled.notice.solver}, in {counted(settled.notice.iterations, 'iteration')}"))
    yield Table("round", f"Round {choice.step}", (), rows)

    sender = setup.worker_of(choice.sender) if choice.sender in setup.aggregators else choice.sender
    found = [
        (line, entry)
        for line, entry in enumerate(settled.entries)
        if choice.kind in (None, entry.message.kind) and sender in (None, entry.message.sender)
    ]
    found.sort(key=lambda pair: (pair[1].message.sender in setup.workers and len(found) > _MOST_SHOWN, pair[1].at))
    shown = sorted(found[:_MOST_SHOWN], key=lambda pair: pair[1].at)
    start = min(entry.at for entry in settled.entries)
    lead = counted(len(found), "message") if found else "No message matches"
    if len(shown) < len(found):
        lead += f", of which {len(shown)} are shown: all that are not a worker's, and the first that are"
    yield Table(
        "messages",
        "Messages",
        ("Kind", "Sender", "After (ms)", "Says"),
        [
            (
                entry.message.kind,
                entry.message.sender,
                f"{1e3 * (entry.at - start):,.1f}",
                gist(entry.message, has_prices),
            )
            for _, entry in shown
        ],
        lead=f"{lead}.",
        links=[f"api/message/{choice.step}/{line}" for line, _ in shown],
        wide=True,
    )


def _timeline(settled: Round) -> Chart:
    """A chart of the round's phases. Each bar runs from the end of the one before to its kind's last message."""
    ends: dict[tuple[str, int], float] = {}
    for entry in settled.entries:
        if entry.message.kind in _WORK_THAT_ENDS_WITH:
            key = entry.message.kind, entry.message.attempt
            ends[key] = max(ends.get(key, 0), entry.at)
    order = sorted(ends, key=lambda key: ends[key])
    names, work_of = [], _WORK_THAT_ENDS_WITH if settled.context.traits.has_prices else _WORK_WITH_NO_MARKET
    for kind, attempt in order[1:]:
        work = work_of[kind]
        names.append(f"{work} ({attempt + 1})" if attempt else work)
    start_ms, end_ms = 1e3 * (np.array(list(pairwise(ends[key] for key in order))) - ends[order[0]]).T
    bars = Series("Time", end_ms, BLUE, "bar", start_ms)
    axis = Axis.of("", names)
    return Chart("timeline", "Where this round's time went", axis, "Since the tick (ms)", [bars], sideways=True)


def _convergence(settled: Round, when: str) -> Chart:
    residuals = np.asarray(settled.notice.residuals).T
    series = [
        Series(name, np.maximum(residual / _CHECKS[name][1], 1e-3), colour)
        for name, residual, colour in zip(("Balance", "Grid limits", "Dual residual"), residuals, PALETTE, strict=False)
    ]
    axis = Axis.of("Iteration", [str(number + 1) for number in range(residuals.shape[1])], 8)
    return Chart(
        "convergence", f"The iterations at {when}", axis, "Error (share of its tolerance)", series, [1.0], log=True
    )


def solver(history: History, choice: Choice) -> Iterator[Block]:
    axis = history.time_axis
    if history.context.traits.is_private:
        yield _convergence(history.round(choice.step), axis.names[choice.step])
    has_prices = history.context.traits.has_prices
    solving = "Clearing" if has_prices else "Homes' plans"
    times = {"Round": ("round_s", BLUE), solving: ("solve_s", ORANGE), "Slowest response": ("lag_s", RED)}
    series = [Series(name, history.column("metrics", key), colour) for name, (key, colour) in times.items()]
    yield Chart("times", "Time of each round", axis, "Time (s)", series, log=True)
    if has_prices:
        iterations = Series("Iterations", history.column("metrics", "iterations"), BLUE)
        yield Chart("iterations", "The solver's iterations", axis, "Iterations (count)", [iterations])
    series = [
        Series(name, np.maximum(history.column("metrics", key) / allowed, 1e-9), colour)
        for (name, (key, allowed)), colour in zip(_CHECKS.items(), PALETTE, strict=False)
        if not np.isnan(history.column("metrics", key)).all()
    ]
    yield Chart("certificate", "The certificate", axis, "Error (share of its tolerance)", series, [1.0], log=True)
    size = Series("All messages", history.column("metrics", "bytes") / 1e3, BLUE)
    yield Chart("bytes", "Traffic of each round", axis, "Size (kB)", [size])
