"""The manual's commands and code, run as they are written but for fewer rounds, and mostly in memory."""

import re
import shlex
import subprocess
import sys

import pytest
import typer.main

import feedermarket
from feedermarket.cli import app
from feedermarket_core.scenario.file import load_scenario
from tests.generated import ROOT
from tests.pages import blocks, command_lines
from tests.stack import command_line

README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FOR_CONTRIBUTORS = ("CONTRIBUTING.md", "architecture.md")
SHORTER = {"run": ["--set", "time.steps=2"], "compare": ["--set", "time.steps=1"]}
IN_MEMORY = ["--set", "bus.transport=memory"]
SERVES = ("view", "service", "--dashboard", "&")  # these wait for a user or a partner, and have tests of their own


def commands(page):
    return [shlex.split(line, comments=True)[1:] for line in command_lines(page)]


def finite_commands(page):
    """Those that end by themselves, but for the tutorial's, which test_tutorial.py runs at full length."""
    return [words for words in commands(page) if not set(words) & set(SERVES) and words not in commands(TUTORIAL)]


def cheaper(words, page):
    """The README's runs start a broker, as they do for a new user. Those of the other pages need not."""
    shorter = [] if "time.steps=1" in words else SHORTER.get(words[0], [])
    if "preset=australia" in words and words[0] != "init":  # its first round issues limits for a whole window
        shorter = [*shorter, "--set", "time.horizon=2"]
    keeps_its_transport = words[0] != "run" or page == README or any("bus." in word for word in words)
    return [*words, *shorter, *([] if keeps_its_transport else IN_MEMORY)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_its_links_scenarios_and_options_exist(page, tmp_path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
    for block in blocks(page, "toml"):
        (tmp_path / "scenario.toml").write_text(block)
        load_scenario(tmp_path / "scenario.toml", {})
    for name, *words in commands(page):
        typer.main.get_command(app).commands[name].make_context(name, [word for word in words if word != "&"])


def test_no_page_or_example_for_users_uses_a_private_module():
    examples = [path for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".ipynb", ".sh", ".toml")]
    public = "|".join([*feedermarket.__all__, "participants"])
    private = rf"feedermarket_core|feedermarket_services|(?<![\w/.])feedermarket\.(?!(?:{public})\b)[a-z_]\w*[.( ]"
    for path in [*(page for page in PAGES if page.name not in FOR_CONTRIBUTORS), *examples]:
        assert re.findall(private, path.read_text(encoding="utf-8")) == [], path


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if finite_commands(page)], ids=lambda page: page.stem)
def test_its_commands_and_code_run(page, cli, tmp_path, monkeypatch):
    """The README's commands get a process each, as they do for a new user. The others save its start-up."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for block in blocks(page, "(?:python|toml)"):
        if named := re.match(r"# (\w+\.\w+)\n", block):
            (tmp_path / named[1]).write_text(block)
    for block in blocks(page, "python"):
        if block.startswith("import"):
            in_a_process([sys.executable, "-c", block])
    for words in finite_commands(page):
        if page == README:
            in_a_process(command_line(*cheaper(words, page)))
        else:
            status, _, errors = cli(*cheaper(words, page))
            assert status == 0, (words, errors)


def in_a_process(line):
    done = subprocess.run(line, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, (line, done.stderr)
