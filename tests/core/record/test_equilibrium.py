import numpy as np

from feedermarket_core.record.equilibrium import Equilibrium
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.solvers.fast import passes


def test_a_run_is_an_equilibrium_and_each_regret_is_reported(small_run, cli):
    status, output, _ = cli("verify", small_run, "--equilibrium")
    assert (status, "It is an equilibrium" in output) == (0, True)
    assert [line.split()[0] for line in output.splitlines()[1:11]] == RunFolder(small_run).setup.aggregators


def problems_with(small_run, change):
    played = RunFolder(small_run).round(1)
    played.notice = played.notice.model_copy(update=change(played.notice))
    return " ".join(Equilibrium(10, {})(played, None))


def test_energy_prices_that_are_all_a_cent_too_high_are_regretted(small_run):
    def dearer(notice):
        return {
            "energy_c_per_kwh": np.add(notice.energy_c_per_kwh, 1).tolist(),
            "node_c_per_kwh": notice.node_c_per_kwh + 1,
        }

    assert "could have done better" in problems_with(small_run, dearer)


def test_a_price_on_a_limit_that_is_not_reached_is_found(small_run):
    row = "v_min:11"

    def priced(notice):
        return {
            "priced_limits": [*notice.priced_limits, row],
            "limit_c": np.vstack([notice.limit_c, 100 + 0 * notice.limit_c[0]]),
        }

    assert f"{row} has a price" in problems_with(small_run, priced)


def test_reactive_power_that_the_solar_has_no_room_for_is_not_regretted(run_once):
    noon = {"preset": "australia", "time.start": "2012-12-06T12:00:00", "time.steps": 1, "time.horizon": 2}
    tight = {"feeder.v_max_volts": 248, "inverters.kva_per_kwp": 0.8}
    played = RunFolder(run_once("rated-noon", noon | tight)).round(0)
    fleet, equilibrium = played.window.fleet, Equilibrium(len(played.setup.aggregators), {})
    wants_to_absorb = played.posted.nodal[1, played.window.point, 0] < -0.1

    assert (wants_to_absorb & (fleet.q_range_kvar()[0][:, 0] > fleet.q_min_kvar + 1)).any()
    assert not list(equilibrium(played, None))


def test_the_check_does_not_use_the_fast_solver(small_run, monkeypatch):
    played = RunFolder(small_run).round(1)
    monkeypatch.delattr(passes, "solve_each")
    monkeypatch.delattr(passes, "run_phase")

    assert not list(Equilibrium(10, {})(played, None))


def test_the_regret_of_a_wrong_trade_is_found_and_not_only_bounded(small_run):
    """Selling 1 kW too little wastes at most that kWh. Storing it instead loses far less than spilling it."""
    played, equilibrium = RunFolder(small_run).round(1), Equilibrium(10, {})
    price = played.posted.nodal[0, played.window.point, 0]
    i = int(price.argmax())
    played.traded.p_kw[i, 0] -= 1

    assert "1 of the aggregators could have done better" in " ".join(equilibrium(played, None))
    assert equilibrium.allowed_c[i] < equilibrium.regret_c[i] < 0.5 * played.setup.step_hours * price[i]
