"""Finding prices from the aggregators' offers."""

import asyncio

import numpy as np

from feedermarket_core.base.errors import RunError
from feedermarket_core.market import ac_safe, envelopes, retail
from feedermarket_core.market.clearing import Clearing, clear
from feedermarket_core.market.untraded import clear_within
from feedermarket_core.model.fleet import Fleet
from feedermarket_core.model.window import Prices, Window
from feedermarket_core.network.correction import Correction
from feedermarket_core.protocol.messages.dnsp import AcCheck, Envelopes, Proposal
from feedermarket_core.protocol.messages.prices import PriceNotice
from feedermarket_services.coordinator.outcome import Outcome
from feedermarket_services.coordinator.roll_call import RollCall


async def clear_centrally(roll: RollCall, fleet: Fleet) -> Outcome:
    setup, window = roll.setup, roll.setup.window(roll.step, fleet)
    if setup.clearing == "none":
        return await asyncio.to_thread(_without_a_market, window)
    if setup.ac_safe:
        return await _ac_safe(roll, window)
    # Envelopes that are traded move money and not power, so the DNSP works on them while prices are found.
    request = await roll.request_envelopes(window)
    if setup.limit_trading:
        return _outcome(window, await _clear(roll, window))
    issued = await roll.inbox.one(Envelopes, roll.step, roll.attempt)
    whole = envelopes.Envelopes.around(
        window.grid, request.classes(setup), issued.p_kw, issued.q_kvar, window.bound, traded=False
    )
    cleared = await asyncio.to_thread(clear_within, window, whole, setup.solver, 1)
    outcome = _outcome(window, cleared)
    outcome.details.update(
        own_c_per_kwh=cleared.terms.energy_c_per_kwh, own_c_per_kvarh=cleared.terms.reactive_c_per_kvarh
    )
    return outcome


async def _clear(roll: RollCall, window: Window) -> Clearing:
    last = roll.inbox.newest(PriceNotice, roll.step - 1)
    return await asyncio.to_thread(
        clear, window, roll.setup.solver, 1, last.guess_for_next(window.steps) if last else None
    )


async def _ac_safe(roll: RollCall, uncorrected: Window) -> Outcome:
    """It starts from the last round's AC check, which mostly holds at once."""
    last, steps = roll.inbox.newest(AcCheck, roll.step - 1), uncorrected.steps
    search = ac_safe.Search(last.correction().a_step_on(steps) if last else Correction.none(uncorrected.grid, steps))
    for number in range(roll.attempt * ac_safe.MOST_CHECKS, (roll.attempt + 1) * ac_safe.MOST_CHECKS):
        window = roll.setup.window(roll.step, uncorrected.fleet, search.correction)
        cleared = await _clear(roll, window)
        node_kw, node_kvar = window.by_point(cleared.dispatch.p_kw), window.by_point(cleared.dispatch.q_kvar)
        await roll.bus.publish(Proposal(step=roll.step, attempt=number, node_kw=node_kw, node_kvar=node_kvar))
        checked = await roll.inbox.one(AcCheck, roll.step, number)
        if search.holds(uncorrected, window, cleared, checked.correction(), checked.carried):
            await roll.request_envelopes(window, search.correction)
            return _outcome(window, cleared)
    cure = " The feeder cannot carry this much power at any voltage, so give its lines ratings." * (not checked.carried)
    raise RunError(f"no limits were found in {ac_safe.MOST_CHECKS} tries under which the AC power flow holds.{cure}")


def _outcome(window: Window, cleared: Clearing) -> Outcome:
    details = {
        "tie_c_per_kwh": cleared.tie_c_per_kwh,
        "p_level": cleared.p_level[:, 0].tolist(),
        "q_level": cleared.q_level[:, 0].tolist(),
        "failed_solvers": list(cleared.failed),
        "iterations": cleared.iterations,
    }
    upstream = np.array([cleared.upstream_kw, cleared.upstream_kvar])
    return Outcome(window, cleared.prices, cleared.dispatch, upstream, cleared.certificate, cleared.solver, details)


def _without_a_market(window: Window) -> Outcome:
    dispatch, certificate = retail.self_consume(
        window.fleet, window.upstream, window.step_hours, window.lost_load_c_per_kwh
    )
    if causes := list(certificate.failures()):
        raise RunError(f"self-consumption could not be certified: {', and '.join(causes)}.")
    tariff, none = window.upstream.import_c_per_kwh * (window.upstream.limits()[0] > 0), np.zeros(window.steps)
    prices = Prices(tariff, none, np.zeros(window.bound.shape))
    return Outcome(window, prices, dispatch, np.array([0.0 - dispatch.p_kw.sum(axis=0), none]), certificate, "fast")
