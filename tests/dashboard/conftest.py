import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from feedermarket.launch.broker import free_port
from tests.stack import SMALL, command_line, fetch, wait_for

expect.set_options(timeout=60_000)


@pytest.fixture(scope="session")
def evening_run(run_once):
    """A run with no market on a weak feeder, in which voltages fall below their limit in step 1 alone."""
    evening = {"time.start": "2012-12-06T18:00:00", "fleet.battery_share": 0, "feeder.base_kv": 0.23}
    return run_once("evening-without-market", SMALL | evening | {"market.clearing": "none", "upstream.connected": True})


@pytest.fixture(scope="session")
def chromium():
    """The system's Chromium, or else Playwright's own."""
    if program := shutil.which("chromium"):
        return program
    # On a bare system, Playwright's driver lacks libraries just as a browser would.
    if subprocess.run([sys.executable, "-m", "playwright", "--version"], capture_output=True).returncode == 0:
        with sync_playwright() as playwright:
            if Path(program := playwright.chromium.executable_path).exists():
                return program
    pytest.skip("needs Chromium: install it, or run .venv/bin/playwright install --with-deps chromium")


@pytest.fixture
def page(chromium):
    """A page in real Chromium. Any console error, dialog or request to another host fails the test."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda sent: urlsplit(sent.url).hostname in ("127.0.0.1", None) or faults.append(sent.url))
        yield page
        browser.close()
    assert faults == []


@pytest.fixture
def viewing(page):
    @contextmanager
    def viewing(path):
        url = f"http://127.0.0.1:{(port := free_port())}/"
        with subprocess.Popen(command_line("view", path, "--listen", port)) as server:
            try:
                wait_for(lambda: fetch(url))
                page.goto(url)
                yield url
                page.goto("about:blank")
            finally:
                server.terminate()
        assert server.returncode == 0

    return viewing
