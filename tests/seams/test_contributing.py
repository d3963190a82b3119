"""The pages for contributors name files that exist, and their market design works as it is written."""

import re
import textwrap

import pytest
from numpy.testing import assert_allclose

import feedermarket
from feedermarket_core.designs import registry
from tests.generated import ROOT
from tests.stack import MEMORY, SMALL

CORE = ROOT / "shared" / "feedermarket_core"


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_every_path_that_a_page_names_exists(page):
    paths = re.findall(r"`(\w+/[\w./]*)`", (ROOT / page).read_text(encoding="utf-8"))
    assert len(paths) > 20
    assert [path for path in paths if not ((ROOT / path).exists() or (CORE / path).exists())] == []


def test_the_design_with_a_fee_charges_it_and_verifies(small_run, tmp_path, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?) *```", (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(textwrap.dedent(code), defined := {})
    monkeypatch.setattr(registry, "DESIGNS", [*registry.DESIGNS, defined["WithFee"]])

    run = feedermarket.run(out=tmp_path, settings=MEMORY | SMALL | {"market.clearing": "fee"})
    without_fee = feedermarket.open_run(small_run)
    assert_allclose(run.dispatch.energy_income_c, without_fee.dispatch.energy_income_c - 2, atol=1e-6)
    assert run.verify() == []
