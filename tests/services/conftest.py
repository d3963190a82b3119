import json
import socket
import subprocess
from contextlib import suppress

import pytest

from feedermarket.launch.server_program import find_server
from feedermarket_services.transport.nats import link
from tests.stack import wait_for


@pytest.fixture
def start_server(tmp_path):
    """Starts real servers with JetStream on loopback, each with the given configuration."""
    started = []

    def listens(port):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    def start_server(port, **config):
        path = tmp_path / f"server-{port}.conf"
        config["jetstream"] = {"store_dir": str(tmp_path / f"store-{port}"), **config.get("jetstream", {})}
        path.write_text(json.dumps({"listen": f"127.0.0.1:{port}", **config}, indent=1))
        started.append(subprocess.Popen([find_server().path, "--config", path], stderr=subprocess.DEVNULL))
        wait_for(lambda: listens(port), 20)
        return started[-1]

    yield start_server
    for server in started:
        server.kill()
        server.wait()


@pytest.fixture
def short_patience(monkeypatch):
    """A request that gets no answer, or a refusal, is given up sooner."""
    monkeypatch.setattr(link, "REQUEST_TIMEOUT_S", 0.3)
    monkeypatch.setattr(link, "_USUAL_PATIENCE_S", 0.3)
