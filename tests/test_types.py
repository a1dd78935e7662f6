"""What a user's type checker makes of the public names."""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gpytorch_adasap import adasap
from gpytorch_adasap.context._options import Options
from gpytorch_adasap.solvers._adasap import Adasap, _Arguments

PROGRAM = """
import gpytorch, torch
import gpytorch_adasap
from gpytorch_adasap import AdasapLinearOperator, Run, Solver, adasap, fit_on_subsets, solvers

def seconds(run: Run) -> float:
    return sum(report.seconds * report.columns for report in run.reports)

def use(solver: Solver, group: torch.distributed.ProcessGroup, model: gpytorch.models.ExactGP) -> None:
    kernel, x = gpytorch.kernels.RBFKernel(), torch.rand(5, 2)
    with adasap(solver=solver, process_group=group, devices=["cpu", 0], checkpoint="file") as run:
        fit_on_subsets(model)
    seconds(run)
    use(solvers.Adasap.paper(rank=5), group, model)
    use(solvers.PCG(), group, model)
    AdasapLinearOperator.from_kernel(kernel, x, 0.1, solver=solvers.SDD(), tolerance=1e-4).solve(x)
    AdasapLinearOperator.from_kernel(kernel=kernel, x=x, noise=0.1, seed=None).solve(x)
    adasap(tolerence=1e-4)  # wrong
    adasap(solver="pcg")  # wrong
    adasap(solver=solvers.PCG)  # wrong
    adasap(process_group=2)  # wrong
    solvers.Adasap.paper(rank="5")  # wrong
    solvers.Adasap.paper(rnak=5)  # wrong
    AdasapLinearOperator.from_kernel("rbf", x, 0.1)  # wrong
    AdasapLinearOperator.from_kernel(kernel, x, 0.1, tolerence=1e-4)  # wrong
    AdasapLinearOperator.from_kernel(kernel, x, 0.1, solver=3)  # wrong
    fit_on_subsets(kernel)  # wrong
    run.report  # wrong
    gpytorch_adasap.Adasap  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_flags_the_wrong_lines_and_no_others(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    # GPyTorch does not declare its annotations, so mypy has to be told to read them.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nfollow_imports = silent\n[mypy-gpytorch.*]\nfollow_untyped_imports = True\n"
        "[mypy-botorch.*,numba.*]\nfollow_imports = skip\n"
    )
    environment = os.environ | {"MYPYPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-m", "mypy", "program.py"]
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"^program.py:(\d+): error", output, re.MULTILINE)}
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, output


def test_typed_keywords_are_the_real_ones():
    options = [field.name for field in dataclasses.fields(Options)]
    assert set(inspect.signature(adasap).parameters) == set(options)
    assert _Arguments.__annotations__ == Adasap.__annotations__
