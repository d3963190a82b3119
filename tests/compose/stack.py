"""The compose stack, as a test starts it, looks into it and waits for it."""

import json
import os
import secrets
import subprocess
import time
from pathlib import Path

import feedermarket
from tests.base_image import IMAGE
from tests.stack import differences, wait_for

ROOT = Path(__file__).parents[2]
_SERVICES = ("clock", "dnsp", "coordinator", "nodes", "recorder", "aggregators")  # they exit when the run is complete


def docker(*words):
    return subprocess.run(["docker", *words], capture_output=True, text=True, check=True).stdout.strip()


class Stack:
    def __init__(self, scratch, **variables):
        self.scratch, self.runs, self.checkout = scratch, scratch / "runs", ROOT
        self.runs.mkdir()
        if os.getuid() == 0:
            os.chown(self.runs, 1234, 1234)  # a user who is neither root nor the image's
        self.project = f"feedermarket{secrets.token_hex(3)}"
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True, check=False).returncode == 0
        self.command = [*(["docker", "compose"] if plugin else ["docker-compose"]), "--project-name", self.project]
        self.variables = {"RUNS": self.runs, "IMAGE": IMAGE, "DASHBOARD_PORT": "", **variables}

    def compose(self, *words):
        environment = os.environ | {f"FEEDERMARKET_{key}": str(value) for key, value in self.variables.items()}
        done = subprocess.run(
            [*self.command, *words], cwd=self.checkout, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    def mount(self, text):
        """Give the stack this scenario. Returns the folder of its run by `feedermarket run`."""
        (data := self.scratch / "data").mkdir()
        (data / "my scenario.toml").write_text(text)
        self.variables |= {"DATA": data, "SCENARIO": "my scenario.toml"}
        in_memory = {"bus.transport": "memory"}
        return feedermarket.run(data / "my scenario.toml", out=self.scratch / "expected", settings=in_memory).path

    def port_of(self, service, port):
        """Where a container's port is published, which has to be on loopback."""
        [binding] = self.containers(service)[0]["NetworkSettings"]["Ports"][f"{port}/tcp"]
        assert binding["HostIp"] == "127.0.0.1"
        return int(binding["HostPort"])

    def user_of(self, service):
        """The id of the user that a service runs as."""
        _, _init, process = docker("top", self.id_of(service), "-o", "uid,pid").splitlines()
        return int(process.split()[0])

    def containers(self, service=None):
        labels = [f"project={self.project}", *([f"service={service}"] if service else [])]
        ids = docker(
            "ps", "--all", "--quiet", *(f"--filter=label=com.docker.compose.{label}" for label in labels)
        ).split()
        return json.loads(docker("inspect", *ids))

    def id_of(self, service):
        return self.containers(service)[0]["Id"]

    def folders(self):
        return sorted(path.parent for path in self.runs.glob("*/run.json"))

    def play(self, rounds):
        """Wait until the newest run has recorded so many more."""

        def recorded():
            return len(list(self.folders()[-1].glob("log/0*")))

        goal = recorded() + rounds
        wait_for(lambda: recorded() >= goal)

    def finish(self, expected):
        def have_exited():
            time.sleep(1)
            states = [container["State"] for service in _SERVICES for container in self.containers(service)]
            assert not any(state["Status"] == "exited" and state["ExitCode"] for state in states), "a service failed"
            return all(state["Status"] == "exited" for state in states)

        wait_for(have_exited, 400)
        run = feedermarket.open_run(self.folders()[-1])
        found = run.summary["status"], run.verify(), differences(run.path, expected)
        assert found == ("complete", [], []), found
        owner = self.runs.stat().st_uid
        assert {path.stat().st_uid for path in run.path.rglob("*")} == {owner}
        return run
