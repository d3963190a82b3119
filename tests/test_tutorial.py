"""The tutorial and its notebook, run in full as they are written, and the figures that they and the README quote."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import feedermarket
from tests.generated import ROOT
from tests.pages import blocks, command_lines

TUTORIAL, FILES = ROOT / "docs" / "tutorial.md", ROOT / "examples" / "tutorial"
# The README's table: each row's label, its column of comparison.csv, and the last digit that it shows.
README_ROWS = {
    "A home saves": ("saving_dollars_per_home_day", 0.01),
    "The retailer gains": ("retailer_dollars_per_home_day", 0.01),
    "Solar curtailed": ("curtailed_kwh", 1),
    "Highest voltage": ("v_max_volts", 0.1),
    "Worst loading": ("worst_loading_percent", 1),
}


def in_a_shell(line, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(line, shell=True, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, (line, done.stderr)
    return done.stdout


def test_the_tutorial_quotes_its_files_as_they_are():
    files = "".join(re.sub(r" *#.*", "", path.read_text()) for path in FILES.iterdir() if path.suffix != ".ipynb")
    quoted = [*blocks(TUTORIAL, "csv"), *(block for block in blocks(TUTORIAL, "text") if "preset =" in block)]
    assert len(quoted) == 3
    assert [block for block in quoted if block not in files] == []


@pytest.mark.slow
def test_the_tutorial_and_its_notebook_lead_to_the_figure_and_the_numbers_that_are_quoted(tmp_path):
    lines = [line for line in command_lines(TUTORIAL) if " view " not in line]  # the pages' tests open a comparison
    printed = "".join(in_a_shell(line, tmp_path) for line in lines)
    assert (tmp_path / "study" / "figures" / "highest_voltage.png").read_bytes().startswith(b"\x89PNG")

    inspections = [block for block in blocks(TUTORIAL, "text") if block.startswith("  ")]
    assert [line for line in "".join(inspections).splitlines() if line not in printed and line != "  ..."] == []
    check_the_study(tmp_path / "study")
    check_the_prices(feedermarket.open_run(next((tmp_path / "study" / "runs").glob("full-market-*"))))

    beside_the_notebook = tmp_path / "examples" / "tutorial"
    shutil.move(tmp_path / "study", beside_the_notebook)  # so that its comparison has nothing left to run
    cells = json.loads((FILES / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    (beside_the_notebook / "notebook.py").write_text(code)
    in_a_shell("python notebook.py", beside_the_notebook)
    assert (beside_the_notebook / "highest_voltage.png").read_bytes().startswith(b"\x89PNG")


def check_the_study(study):
    table, readme = pd.read_csv(study / "comparison.csv"), (ROOT / "README.md").read_text(encoding="utf-8")
    for label, (column, digit) in README_ROWS.items():
        quoted = re.search(rf"^\| {label}.*?\|(.*)\|$", readme, re.MULTILINE)[1].split("|")
        assert list(map(float, quoted)) == pytest.approx(list(table[column]), abs=digit), label
    assert list(table.customers_outside_band) == [4, 0, 0, 0]
    assert list(table.worst_unbalance_percent[[0, 1, 3]]) == pytest.approx([3.8, 2.0, 4.7], abs=0.1)
    assert table.saving_min_dollars_per_home_day[3] == pytest.approx(-0.59, abs=0.01)


def check_the_prices(market):
    on_a, on_b = (market.why(step=29, at=home).parts.energy_c_per_kwh for home in ("home18", "home19"))
    assert on_a["the rating of line.grid-transformer, phase a (side 4)"] == pytest.approx(-4.95, abs=0.01)
    assert (on_a["the root"], on_a.sum(), on_b.sum()) == pytest.approx((5, 0, 5), abs=0.01)
