"""Run the compose stack for real, undisturbed and with faults, and compare its runs with `feedermarket run`."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import feedermarket
from tests.base_image import IMAGE, build_image
from tests.stack import differences, fetch, wait_for

ROOT = Path(__file__).parents[1]
SCENARIO = """
[fleet]
aggregators = 30
[feeder]
base_kv = 0.76
[time]
steps = 150
"""


def docker(*words):
    return subprocess.run(["docker", *words], capture_output=True, text=True, check=True).stdout.strip()


class Stack:
    def __init__(self, runs, **variables):
        self.runs, self.project = runs, f"feedermarket{secrets.token_hex(3)}"
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True, check=False).returncode == 0
        self.command = [*(["docker", "compose"] if plugin else ["docker-compose"]), "--project-name", self.project]
        self.variables = {"RUNS": runs, "IMAGE": IMAGE, "DASHBOARD_PORT": "", **variables}

    def compose(self, *words):
        environment = os.environ | {f"FEEDERMARKET_{key}": str(value) for key, value in self.variables.items()}
        done = subprocess.run(
            [*self.command, *words], cwd=ROOT, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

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
        def states():
            time.sleep(1)
            return {
                (
                    container["Config"]["Labels"]["com.docker.compose.service"],
                    container["State"]["Status"],
                    container["State"]["ExitCode"],
                )
                for container in self.containers()
            }

        ended = {(role, "exited", 0) for role in ("clock", "dnsp", "coordinator", "recorder", "aggregators")}
        wait_for(
            lambda: states() >= ended | {("broker", "running", 0)} and ("aggregators", "running", 0) not in states(),
            240,
        )
        run = feedermarket.open_run(self.folders()[-1])
        found = run.summary["status"], run.verify(), differences(run.path, expected)
        assert found == ("complete", [], []), found
        owner = self.runs.stat().st_uid
        assert {path.stat().st_uid for path in run.path.rglob("*")} == {owner}
        return run


def default_day(stack, scratch, short):
    scenario = None
    if short:
        (data := scratch / "short").mkdir()
        (scenario := data / "day.toml").write_text("time.steps = 6")
        stack.variables |= {"DATA": data, "SCENARIO": scenario.name}
    stack.compose("up", "--detach")
    run = stack.finish(feedermarket.run(scenario, out=scratch / "day").path)
    [broker] = stack.containers("broker")
    assert (broker["State"]["Health"]["Status"], broker["Config"]["User"]) == ("healthy", "feedermarket")
    assert {binding["HostIp"] for binding in broker["NetworkSettings"]["Ports"]["4222/tcp"]} == {"127.0.0.1"}
    [port] = stack.containers("dashboard")[0]["NetworkSettings"]["Ports"]["8050/tcp"]
    assert port["HostIp"] == "127.0.0.1"
    assert json.loads(fetch(f"http://127.0.0.1:{port['HostPort']}/api/state")[1])["steps"] == run.summary["steps"]
    print(f"{run.summary['steps']} rounds of the default day verify and match", flush=True)


def faults(stack, scratch):
    (data := scratch / "data").mkdir()
    (data / "my scenario.toml").write_text(SCENARIO)
    expected = feedermarket.run(data / "my scenario.toml", out=scratch / "expected").path
    stack.variables |= {"DATA": data, "SCENARIO": "my scenario.toml", "HOSTS": 3}
    stack.compose("up", "--detach")
    wait_for(lambda: len(stack.folders()) == 2)
    assert len(stack.containers("aggregators")) == 3

    stack.play(2)
    docker("kill", coordinator := stack.id_of("coordinator"))
    docker("start", coordinator)
    stack.play(4)

    docker("exec", dnsp := stack.id_of("dnsp"), "sh", "-c", "kill -9 $(cat /proc/1/task/1/children) || true")
    stack.play(4)
    assert docker("inspect", "--format={{.RestartCount}}", dnsp) == "1"

    docker("network", "disconnect", network := f"{stack.project}_default", host := stack.id_of("aggregators"))
    time.sleep(10)
    docker("network", "connect", network, host)
    stack.play(4)

    stack.compose("down")
    assert feedermarket.open_run(stack.folders()[-1]).summary["status"] != "complete"
    stack.compose("up", "--detach")
    run = stack.finish(expected)
    assert len(stack.folders()) == 2
    assert {"coordinator", "dnsp"} <= {note["sender"] for note in run.messages(kind="restarted")}
    print("A mounted scenario matches after a kill, a crash, ten seconds off the network, and down and up", flush=True)


def main():
    if not shutil.which("docker"):
        sys.exit("This test needs Docker.")
    with tempfile.TemporaryDirectory() as folder:
        (runs := Path(folder, "runs")).mkdir()
        if os.getuid() == 0:
            os.chown(runs, 1234, 1234)  # a user who is neither root nor the image's
        stack = Stack(runs, BASE_IMAGE=build_image(ROOT))
        try:
            default_day(stack, Path(folder), "--short" in sys.argv)
            faults(stack, Path(folder))
        except BaseException:
            print(stack.compose("logs", "--no-color", "--tail=25"))
            raise
        finally:
            stack.compose("down", "--volumes", "--timeout=2")


if __name__ == "__main__":
    main()
