from pathlib import Path

import pytest
from processes import python

pytest.importorskip("triton")
CHECKS = Path(__file__).parents[1] / "triton_checks.py"


def test_values_and_a_prediction_in_the_interpreter(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    assert python(CHECKS, "interpretation", folder=tmp_path).endswith("triton\n")


def test_every_variant_compiles_with_few_spills(tmp_path, monkeypatch):
    """`python tests/triton_checks.py compilation` prints the registers, for more formulas too."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    lines = python(CHECKS, "compilation", "rbf", "every", folder=tmp_path).splitlines()
    variants = [line.split() for line in lines if " sm_" in line]
    assert len(variants) == 34
    for name, _, _, _, columns, _, stack in variants:
        # Tiles of many columns are quickest with a few spills, and a formula of every profile needs some.
        assert int(stack) <= (16 if name == "rbf" and columns in ("1", "8", "-") else 2048)
