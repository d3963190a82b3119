import signal
from contextlib import suppress

import psutil
import pytest

import feedermarket
from tests.soak import kill
from tests.stack import LONGER, SMALL, differences, is_alive, launched, wait_for

ENDLESS = SMALL | {"time.steps": 2000, "bus.processes": 1}


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_no_process_outlives_its_parent(tmp_path, sent, status):
    with launched(tmp_path, ENDLESS) as run:
        run.wait_for_round(1)
        processes = run.processes()
        services = {"clock", "dnsp", "coordinator", "recorder", "aggregators-1"}
        assert set(processes) == {"broker", "keeper", "fork server", *services}
        assert {connection.laddr.ip for connection in processes["broker"].net_connections()} == {"127.0.0.1"}
        run.popen.send_signal(sent)
        assert run.finish() == status
        wait_for(lambda: not any(map(is_alive, processes.values())), 20)
    assert "Traceback" not in run.stderr
    assert feedermarket.open_run(tmp_path).summary["status"] == ("interrupted" if sent == signal.SIGINT else "running")


@pytest.mark.slow
def test_a_service_that_keeps_dying_stops_the_run(tmp_path):
    with launched(tmp_path, ENDLESS) as run:
        seen = set()
        while run.popen.poll() is None:
            processes = run.processes()
            seen |= set(processes.values())
            with suppress(KeyError, psutil.NoSuchProcess):
                processes["dnsp"].kill()
        assert run.finish() == 1
    assert "the dnsp process died 5 times in a row: killed by SIGKILL" in run.stderr
    wait_for(lambda: not any(map(is_alive, seen)), 20)
    assert feedermarket.open_run(tmp_path).summary["status"] == "failed"


@pytest.mark.slow
def test_services_are_started_anew_once_the_fork_server_has_died(tmp_path, longer_run):
    with launched(tmp_path, LONGER) as run:
        run.wait_for_round(2)
        processes = run.processes()
        kill([processes["fork server"]])
        kill([processes["coordinator"]])
        assert run.finish() == 0
    wait_for(lambda: not any(map(is_alive, processes.values())), 20)
    assert differences(tmp_path, longer_run) == []
    assert [note["sender"] for note in feedermarket.open_run(tmp_path).messages(kind="restarted")] == ["coordinator"]
