"""The entry point of the compose stack's containers: `python -m feedermarket.launch.container ROLE [OPTION]...`.

It starts as root, becomes an ordinary user who can reach the mounted folders, and then starts `feedermarket service`.
Each role has a volume with its own password, which the broker's container writes and no other role's mounts.
"""

import os
import pwd
import sys
from contextlib import suppress
from pathlib import Path

from feedermarket.launch import broker, passwords
from feedermarket_core.base.errors import InputError
from feedermarket_services.transport.nats.rights import ROLES

_DATA, _RUNS = Path("/data"), Path("/runs")
_COMPOSE_FILE = Path("/owner")  # mounted only to show who started the stack
_STORE, _HOST_LOCKS = Path("/broker"), Path("/state")
_OWN_LOGIN, _ALL_LOGINS = Path("/login"), Path("/logins")
_OFFICIAL_SERVER = Path("/opt/nats/nats-server")  # there if the image was built with NATS_IMAGE
_IMAGE_USER = "feedermarket"


def main(role: str, *options: str) -> None:
    name = os.environ.get("FEEDERMARKET_SCENARIO")
    scenario = _DATA / name if name else None
    if os.getuid() == 0:
        _become_ordinary_user(role, scenario)
    if role == "nodes" and not _has_node_agents(scenario):
        return print("This scenario has no node agents.")
    settings = {"url": "nats://broker:4222", "processes": os.environ["FEEDERMARKET_HOSTS"]}
    if role == "broker":
        settings |= {"user": broker.USER, "password_file": str(_hand_out_passwords())}
        if _OFFICIAL_SERVER.exists():
            settings["server"] = str(_OFFICIAL_SERVER)
    else:
        settings |= {"user": role, "password_file": str(_OWN_LOGIN / "password")}
    command = ["feedermarket", "service", role, *options, "--health-file=/tmp/alive"]
    command += [f"--set=bus.{key}={value}" for key, value in settings.items()]
    if scenario:
        command.append(str(scenario))
    os.execvp(command[0], command)


def _become_ordinary_user(role: str, scenario: Path | None) -> None:
    """Become the owner of the runs to write them, the owner of a scenario that is private, or else the image's user."""
    image_user = pwd.getpwnam(_IMAGE_USER)
    uid, gid = image_user.pw_uid, image_user.pw_gid
    if role in ("recorder", "dashboard"):
        if _RUNS.stat().st_uid == 0 and not any(_RUNS.iterdir()):  # Docker creates a missing ./runs as root
            os.chown(_RUNS, _COMPOSE_FILE.stat().st_uid, _COMPOSE_FILE.stat().st_gid)
        uid, gid = _RUNS.stat().st_uid, _RUNS.stat().st_gid
    elif scenario and scenario.exists() and not _everyone_can_read(scenario):
        uid = scenario.stat().st_uid
    own_volumes = {"broker": [_STORE, _ALL_LOGINS], "aggregators": [_HOST_LOCKS]}
    for volume in own_volumes.get(role, []):  # the last start may have been as another user
        for path in (volume, *volume.rglob("*")):
            os.chown(path, uid, gid, follow_symlinks=False)
    os.setgroups([image_user.pw_gid])
    os.setgid(gid)
    os.setuid(uid)


def _everyone_can_read(scenario: Path) -> bool:
    folders_are_open = all(folder.stat().st_mode & 0o001 for folder in scenario.parents)
    return folders_are_open and bool(scenario.stat().st_mode & 0o004)


def _has_node_agents(path: Path | None) -> bool:
    from feedermarket_core.scenario.file import load_scenario

    with suppress(InputError):  # the other services report it
        return load_scenario(path, {}).design().traits.has_node_agents
    return False


def _hand_out_passwords() -> Path:
    """Write each role's password into its volume. Returns the file of the main password."""
    path = _STORE / "password"
    password = passwords.kept_password(path)
    for role in ROLES:
        passwords.write_password(_ALL_LOGINS / role / "password", passwords.password_of(role, password))
    return path


if __name__ == "__main__":
    main(*sys.argv[1:])
