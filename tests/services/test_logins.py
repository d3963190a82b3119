"""Every documented way of logging in works on a real server, and a wrong login is named."""

import asyncio
import codecs
import re

import pytest

import feedermarket
from feedermarket import InputError, RunError
from feedermarket.launch.broker import free_port
from feedermarket_core.scenario.file import load_scenario
from feedermarket_services.transport.nats.address import Address
from tests.services.logins import LOGINS, with_client_certificate, with_creds_file, with_password, with_tls
from tests.services.on_the_bus import connected, round_trip
from tests.stack import SMALL, differences, launched


def address_of(settings):
    return Address.of(load_scenario(None, {"bus.url": "nats://127.0.0.1:4222"} | settings).bus)


@pytest.mark.slow
@pytest.mark.parametrize("login", LOGINS)
def test_a_run_gives_the_same_tables_with_each_login(tmp_path, start_server, small_run, login):
    config, settings = login(tmp_path)
    start_server(port := free_port(), **config)
    run = feedermarket.run(out=tmp_path / "run", settings=SMALL | settings | {"bus.url": f"127.0.0.1:{port}"})
    assert differences(run.path, small_run) == []


@pytest.mark.usefixtures("short_patience")
@pytest.mark.parametrize("login", LOGINS)
async def test_a_service_logs_in_again_after_the_server_is_restarted(tmp_path, start_server, login):
    config, settings = login(tmp_path)
    server = start_server(port := free_port(), **config)
    async with connected(port, settings) as connection:
        server.kill()
        server.wait()
        start_server(port, **config)
        assert await round_trip(connection) == 3
        assert connection.client.stats["reconnects"] == 1


@pytest.mark.parametrize(
    ("login", "wrong", "words"),
    [
        (with_password, "bus.password_file", "Authorization Violation"),
        (with_creds_file, "bus.credentials_file", "Authorization Violation"),
        (with_tls, "bus.tls_ca_file", "certificate verify failed"),
        (with_client_certificate, "bus.tls_cert_file", "TLS"),
    ],
)
async def test_a_wrong_login_is_named(tmp_path, start_server, login, wrong, words):
    (other := tmp_path / "other").mkdir()
    (config, settings), (_, others) = login(tmp_path), login(other)
    (other / "password").write_text("another word")
    start_server(port := free_port(), **config)
    settings[wrong] = others[wrong]
    if wrong == "bus.tls_cert_file":
        settings["bus.tls_key_file"] = others["bus.tls_key_file"]
    with pytest.raises(RunError, match=f"cannot connect to the broker at .*{words}"):
        async with asyncio.timeout(60), connected(port, settings, patience_s=600):
            pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wants_certificate", "words"), [(True, "(?i)certificate.required"), (False, "secure connection")]
)
def test_a_run_stops_where_only_one_side_has_a_certificate(tmp_path, start_server, wants_certificate, words):
    config, settings = with_client_certificate(tmp_path)
    start_server(port := free_port(), **(config if wants_certificate else {}))
    settings = {"bus.url": f"tls://127.0.0.1:{port}", "bus.tls_ca_file": settings["bus.tls_ca_file"]}
    with launched(tmp_path / "run", SMALL | settings) as run:
        assert run.finish() == 1
    assert re.search(words, run.stderr), run.stderr


@pytest.mark.usefixtures("short_patience")
async def test_a_login_that_is_withdrawn_in_mid_run_stops_the_service(tmp_path, start_server):
    config, settings = with_password(tmp_path)
    server = start_server(port := free_port(), **config)
    async with connected(port, settings) as connection:
        server.kill()
        server.wait()
        start_server(port, authorization={"user": "me", "password": "a new word"})
        with pytest.raises(RunError, match="Authorization Violation"):
            await round_trip(connection)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.rstrip().encode(),
        lambda text: text.replace("\n", " \n\n").encode("utf-16"),
    ],
)
def test_a_creds_file_is_read_however_it_was_saved(tmp_path, saved):
    _, settings = with_creds_file(tmp_path)
    path = settings["bus.credentials_file"]
    clean = path.read_text()
    path.write_bytes(saved(clean))
    assert address_of(settings).credentials == clean


@pytest.mark.parametrize(("kept", "block"), [(0, "NATS USER JWT"), (200, "NATS USER JWT"), (-40, "USER NKEY SEED")])
def test_a_creds_file_that_is_cut_off_is_refused(tmp_path, kept, block):
    _, settings = with_creds_file(tmp_path)
    path = settings["bus.credentials_file"]
    path.write_text(path.read_text()[:kept])
    with pytest.raises(InputError, match=f"user.creds is not a NATS .creds file: it has no valid {block} block"):
        address_of(settings)
