"""Which nats-server the embedded broker runs."""

import json
import os
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

import pytest

from feedermarket import InputError
from feedermarket.launch import server_program
from feedermarket.launch.server_program import PACKAGE, ServerProgram, find_server
from feedermarket_services.recorder.brokers import record_broker

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-ins are shell scripts")


def program_in(folder, says):
    folder.mkdir()
    (path := folder / "nats-server").write_text(f"#!/bin/sh\necho '{says}'\n")
    path.chmod(0o755)
    return path


def set_path(monkeypatch, *folders):
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, folders)))


def test_the_first_on_the_path_that_is_new_enough_is_preferred(tmp_path, monkeypatch):
    old, odd = program_in(tmp_path / "old", "nats-server: v2.9.10"), program_in(tmp_path / "odd", "unknown flag")
    new, newer = (program_in(tmp_path / version, f"nats-server: v{version}") for version in ("2.11.0", "3.0.0-RC.1"))
    set_path(monkeypatch, Path(sys.executable).parent, old.parent, odd.parent, new.parent, newer.parent)
    assert find_server() == ServerProgram(new, "path")


def test_a_run_records_the_version_and_the_hash_of_its_broker(small_nats_run, small_run):
    program = find_server()
    version = subprocess.run([program.path, "--version"], capture_output=True, text=True, check=True).stdout
    assert json.loads((small_nats_run / "brokers.json").read_text()) == [
        {
            "version": version.strip().removeprefix("nats-server: v"),
            "sha256": sha256(program.path.read_bytes()).hexdigest(),
            "source": program.source,
        }
    ]
    assert not (small_run / "brokers.json").exists()


def test_a_resumed_run_lists_each_of_its_brokers_once(tmp_path):
    (tmp_path / "brokers.json").write_text('[{"vers')
    for version in ("2.11.0", "2.12.0", "2.11.0"):
        record_broker(tmp_path, {"version": version})
    assert json.loads((tmp_path / "brokers.json").read_text()) == [{"version": "2.11.0"}, {"version": "2.12.0"}]


def test_otherwise_it_is_the_packages_also_where_that_is_on_the_path(tmp_path, monkeypatch):
    old = program_in(tmp_path / "old", "nats-server: v2.10.7")
    monkeypatch.chdir(program_in(tmp_path / "here", "nats-server: v2.12.0").parent)
    set_path(monkeypatch, "", ".", old.parent, Path(sys.executable).parent)
    assert find_server().source == PACKAGE


def test_without_either_the_cures_are_named(tmp_path, monkeypatch):
    set_path(monkeypatch, tmp_path)
    monkeypatch.setattr(server_program, "PACKAGE", "not-installed")
    with pytest.raises(InputError, match=r"no nats-server of version 2\.10\.25 or later .*PATH, set bus\.server"):
        find_server()


def test_a_named_server_is_taken_unless_it_cannot_work(tmp_path):
    assert find_server(str(program_in(tmp_path / "untested", "nats-server: v2.10.7"))).source == "bus.server"
    with pytest.raises(InputError, match=r"bus\.server: .* is nats-server 2\.9\.10, and 2\.10 or later is needed"):
        find_server(str(program_in(tmp_path / "old", "nats-server: v2.9.10")))
