"""The embedded broker: a real nats-server, by default on loopback, with generated passwords."""

import json
import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from feedermarket.launch.passwords import password_of, write_private
from feedermarket.launch.server_program import find_server
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_services.transport.nats.address import Address
from feedermarket_services.transport.nats.rights import ROLES, rights_of
from feedermarket_services.transport.subjects import Channel, token

USER = "feedermarket"


def check_broker(bus: BusSettings) -> None:
    """Raises InputError if the broker's credentials or its program are missing. It runs before anything starts."""
    if bus.url:
        Address.of(bus)
    elif bus.transport != "memory":
        find_server(bus.server)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def as_role(role: str, address: Address) -> Address:
    """The embedded broker's address with a role's login, in place of the main one."""
    return replace(address, user=role, password=password_of(role, address.password or ""))


def configure(
    scenario: Scenario, channel: Channel, store: Path, credentials: Path, password: str
) -> tuple[list[str], Address]:
    """The command line of a broker that keeps its streams in `store`, and how to reach it with all rights.

    Each role and each external participant has a login with only the rights that it needs, in a file in `credentials`.
    """
    bus, traits, main_user = scenario.bus, scenario.design().traits, scenario.bus.user or USER
    program = find_server(bus.server)
    listen = bus.listen or f"127.0.0.1:{free_port()}"
    url = "nats://" + listen.replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:")
    users: list[dict[str, Any]] = [{"user": main_user, "password": password}]

    def add_user(user: str, permissions: dict[str, Any], file: Path, **details: str) -> None:
        login = {"user": user, "password": password_of(user, password)}
        users.append(login | {"permissions": permissions})
        write_private(file, json.dumps({"url": url, **login, **details}, indent=2) + "\n")

    for name in sorted(set(bus.outside)):
        reads, writes = channel.to_participant(name), channel.from_participant(name)
        permissions = {"publish": {"allow": [writes]}, "subscribe": {"allow": [reads]}}
        file = credentials / f"{token(name)}.json"
        add_user(f"outside.{token(name)}", permissions, file, id=name, subscribe=reads, publish=writes)
    for role in ROLES:
        if role != main_user:
            add_user(role, rights_of(role, channel.name, bus, traits), credentials / "roles" / f"{role}.json")
    tags = [f"sha256:{program.sha256()}", f"source:{program.source}"]  # for the recorder
    config = {"listen": listen, "server_tags": tags, "authorization": {"users": users, "timeout": 10}}
    write_private(store / "server.conf", json.dumps(config, indent=2, ensure_ascii=False))
    command = [str(program.path), "--config", str(store / "server.conf"), "--jetstream", "--store_dir", str(store)]
    return command, Address((url,), main_user, password)
