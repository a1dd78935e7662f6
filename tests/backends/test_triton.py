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
    stacks = [(line.split()[-3], int(line.split()[-1])) for line in lines if " sm_" in line]
    # A spectral mixture's cosine keeps an array there. Tiles of many columns are quickest with a few spills.
    assert len(stacks) == 40 and all(
        size <= (40 if columns in ("1", "-") else 1024) for columns, size in stacks
    )
