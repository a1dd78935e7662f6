from pathlib import Path

import pytest
from processes import python

pytest.importorskip("triton")
CHECKS = Path(__file__).parents[1] / "triton_checks.py"


@pytest.mark.parametrize("part", ["formulas", pytest.param("shapes", marks=pytest.mark.slow)])
def test_values_in_the_interpreter(part, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    assert python(CHECKS, part, folder=tmp_path).endswith("triton\n")


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "count"), [("rbf", 26), ("every", 8)])
def test_every_variant_compiles_with_few_spills(formula, count, tmp_path, monkeypatch):
    """`python tests/triton_checks.py compilation` prints the registers, for more formulas too."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    lines = python(CHECKS, "compilation", formula, folder=tmp_path).splitlines()
    variants = [line.split() for line in lines if " sm_" in line]
    assert len(variants) == count
    for name, _, _, _, columns, _, stack in variants:
        # Tiles of many columns are quickest with a few spills, and a formula of every profile needs some.
        assert int(stack) <= (16 if name == "rbf" and columns in ("1", "8", "-") else 2048)
