"""The Messages view, of one round, and the Solver view, of the work in each round."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from feedermarket_core.market.certificate import (
    BALANCE_SHARE,
    CONSTRAINT_SHARE,
    DEVICE_LIMIT_KW,
    DUAL_C_PER_KWH,
    GAP_SHARE,
)
from feedermarket_core.protocol.messages.setup import Setup
from feedermarket_core.record.log import Entry
from feedermarket_core.record.round import Round
from feedermarket_core.views.blocks import BLUE, ORANGE, PALETTE, RED, Axis, Block, Chart, Series, Table
from feedermarket_core.views.history import Choice, History
from feedermarket_core.views.words import counted, gist, gist_of_group

_MOST_SHOWN = 200
_PURPOSES = {
    "tick": "Opens the round",
    "offer": "Forecasts and storage",
    "capability": "Export capability",
    "standin": "Default for a silent worker",
    "proposal": "Dispatch to check",
    "ac_check": "AC check of that dispatch",
    "node_result": "A node's agreed prices",
    "request": "Asks for envelopes",
    "envelopes": "Operating envelopes",
    "prices": "Posts the prices",
    "state": "Behind the meter",
    "trade": "Planned net export",
    "ledger": "Payments",
    "settlement": "Makes the step final",
    "grid": "AC power flow",
    "discarded": "A message was refused",
    "restarted": "A service restarted",
}
_WORK_THAT_ENDS_WITH = {
    "tick": "",
    "offer": "Aggregators offer",
    "capability": "Aggregators state their capability",
    "ac_check": "Clearing and AC check",
    "node_result": "Node agents converge",
    "standin": "Waiting for silent workers",
    "request": "Request for envelopes",
    "envelopes": "Envelopes",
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
    "Device limits": ("own_limits_kw", DEVICE_LIMIT_KW),
    "Power balance": ("balance_share", BALANCE_SHARE),
    "Network limits": ("row_share", CONSTRAINT_SHARE),
    "Duality gap": ("gap_share", GAP_SHARE),
    "Dual residual": ("dual_c_per_kwh", DUAL_C_PER_KWH),
}


def messages(history: History, choice: Choice) -> Iterator[Block]:
    """A round's messages by kind, and one by one those of the kind and the sender that are picked."""
    settled = history.round(choice.step)
    title = f"The messages of round {choice.step} ({history.time_axis.names[choice.step]})"
    yield _groups(settled, title, choice.kind)
    if choice.kind or choice.sender:
        yield _single_messages(settled, choice)
    yield _timeline(settled)
    counts = {"Messages discarded": "discarded", "Services restarted": "restarts"}
    rows = [(label, f"{history.column('metrics', key)[choice.step]:,}") for label, key in counts.items()]
    if history.context.traits.has_prices:
        rows.insert(0, ("Solver", f"{settled.notice.solver}, in {counted(settled.notice.iterations, 'iteration')}"))
    yield Table("round", "How this round went", (), rows)


def _groups(settled: Round, title: str, opened: str | None) -> Table:
    """A row for each kind of message, in the order of their first messages. A row's link opens or closes it."""
    in_order = sorted(settled.entries, key=lambda entry: entry.at)
    groups: dict[str, list[Entry]] = {}
    for entry in in_order:
        groups.setdefault(entry.message.kind, []).append(entry)
    rows = [
        (
            kind,
            _PURPOSES.get(kind, ""),
            _senders(entries, settled.setup),
            f"{len(entries):,}",
            _size_kb(entries),
            " to ".join(dict.fromkeys(_after_ms(entries[end], in_order[0]) for end in (0, -1))),
            gist_of_group([entry.message for entry in entries], settled.context.traits.has_prices),
        )
        for kind, entries in groups.items()
    ]
    lead = f"{counted(len(in_order), 'message')}, of {_size_kb(in_order)} kB. Click a kind to list its messages."
    columns = "Kind", "Purpose", "From", "Count", "Size (kB)", "Time (ms)", "Says"
    links = [f"#kind={'' if kind == opened else kind}" for kind in groups]
    return Table("message_groups", title, columns, rows, 3, lead, links, wide=True, numbers_to=6)


def _single_messages(settled: Round, choice: Choice) -> Table:
    setup, has_prices = settled.setup, settled.context.traits.has_prices
    sender = setup.worker_of(choice.sender) if choice.sender in setup.aggregators else choice.sender
    found = [
        (line, entry)
        for line, entry in sorted(enumerate(settled.entries), key=lambda pair: pair[1].at)
        if choice.kind in (None, entry.message.kind) and sender in (None, entry.message.sender)
    ]
    shown, first = found[:_MOST_SHOWN], min(settled.entries, key=lambda entry: entry.at)
    if not found:
        lead = "No message matches."
    elif len(shown) < len(found):
        lead = f"The first {len(shown)} of {counted(len(found), 'message')}. Enter a sender to find another."
    else:
        lead = f"{counted(len(found), 'message')}."
    if found:
        lead += " Click one to see all of it as JSON."
    rows = [
        (
            entry.message.kind,
            entry.message.sender,
            _size_kb([entry]),
            _after_ms(entry, first),
            gist(entry.message, has_prices),
        )
        for _, entry in shown
    ]
    columns = "Kind", "From", "Size (kB)", "Time (ms)", "Says"
    links = [f"api/message/{choice.step}/{line}" for line, _ in shown]
    return Table("messages", "Single messages", columns, rows, 2, lead, links, wide=True, numbers_to=4)


def _senders(entries: Sequence[Entry], setup: Setup) -> str:
    """The name of the only sender, or else how many there are."""
    senders = {entry.message.sender for entry in entries}
    if len(senders) == 1:
        return senders.pop()
    if not senders <= set(setup.workers):
        return counted(len(senders), "sender")
    return counted(len(senders), "aggregator" if len(setup.workers) == len(setup.aggregators) else "worker")


def _size_kb(entries: Sequence[Entry]) -> str:
    return f"{sum(len(entry.payload) for entry in entries) / 1e3:,.1f}"


def _after_ms(entry: Entry, first: Entry) -> str:
    return f"{1e3 * (entry.at - first.at):,.1f}"


def _timeline(settled: Round) -> Chart:
    """A chart of the round's stages. Each bar runs from the end of the one before to its kind's last message."""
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
    return Chart(
        "timeline", "Where this round's time went", axis, "Time since the round opened (ms)", [bars], sideways=True
    )


def _convergence(settled: Round, when: str) -> Chart:
    residuals = np.asarray(settled.notice.residuals).T
    series = [
        Series(name, np.maximum(residual / _CHECKS[name][1], 1e-3), colour)
        for name, residual, colour in zip(
            ("Power balance", "Network limits", "Dual residual"), residuals, PALETTE, strict=False
        )
    ]
    axis = Axis.of("Iteration", [str(number + 1) for number in range(residuals.shape[1])], 8)
    return _errors("convergence", f"Convergence of the round at {when}", axis, series)


def _errors(key: str, title: str, axis: Axis, series: list[Series]) -> Chart:
    lead = "Each error is divided by its tolerance, so a check passes below 1."
    return Chart(key, title, axis, "Error / tolerance", series, [1.0], log=True, levels_name="Tolerance", lead=lead)


def solver(history: History, choice: Choice) -> Iterator[Block]:
    axis = history.time_axis
    if history.context.traits.is_private:
        yield _convergence(history.round(choice.step), axis.names[choice.step])
    has_prices = history.context.traits.has_prices
    solving = "Clearing" if has_prices else "Homes' plans"
    times = {"Whole round": ("round_s", BLUE), solving: ("solve_s", ORANGE), "Slowest aggregator": ("lag_s", RED)}
    series = [Series(name, history.column("metrics", key), colour) for name, (key, colour) in times.items()]
    yield Chart("times", "Computing time of each round", axis, "Duration (s)", series, log=True)
    if has_prices:
        iterations = Series("Iterations", history.column("metrics", "iterations"), BLUE)
        yield Chart("iterations", "The solver's iterations", axis, "Iterations (count)", [iterations])
    series = [
        Series(name, np.maximum(history.column("metrics", key) / allowed, 1e-9), colour)
        for (name, (key, allowed)), colour in zip(_CHECKS.items(), PALETTE, strict=False)
        if not np.isnan(history.column("metrics", key)).all()
    ]
    yield _errors("certificate", "The certificate: checks of each round's solution", axis, series)
    size = Series("All messages", history.column("metrics", "bytes") / 1e3, BLUE)
    yield Chart("bytes", "Size of each round's messages", axis, "Size (kB)", [size])
