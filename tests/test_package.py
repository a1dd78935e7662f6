import re
import shutil
import zipfile
from pathlib import Path

from processes import python

import gpytorch_adasap

ROOT = Path(__file__).parents[1]


def test_import_has_no_side_effects_and_botorch_may_come_late(tmp_path):
    script = """
import sys, gpytorch, torch
def state():
    kinds = [kind for kind in vars(gpytorch.settings).values() if isinstance(kind, type)]
    values = [(vars(kind).get("_state"), vars(kind).get("_global_value")) for kind in kinds]
    return values, gpytorch.models.ExactGP.__call__
before = state()
from gpytorch_adasap import *
assert state() == before
with adasap(min_size=0) as run:
    assert not {"botorch", "matplotlib"} & set(sys.modules)
    from botorch.models import SingleTaskGP
    from botorch.sampling.get_sampler import get_sampler
    x = torch.rand(50, 2).double()
    print(type(get_sampler(SingleTaskGP(x, x[:, :1]).posterior(x[:3]), torch.Size([2]))).__name__)
"""
    assert "PathwiseSampler" in python("-c", script, folder=tmp_path)


def test_wheel_is_pure_typed_and_runs_elsewhere(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "gpytorch_adasap", source / "gpytorch_adasap", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source, folder=tmp_path)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    assert (tmp_path / "site/gpytorch_adasap/py.typed").exists()
    script = """
import torch, gpytorch, gpytorch_adasap as package
kernel = gpytorch.kernels.PiecewisePolynomialKernel()
operator = package.AdasapLinearOperator.from_kernel(kernel, torch.rand(99, 2), 0.1)
operator.solve(torch.rand(99))
print(package.__file__, operator.reports[0])
"""
    assert re.search(
        r"site/gpytorch_adasap/__init__.py converged", python("-c", script, folder=tmp_path / "site")
    )
    assert f"\nversion: {gpytorch_adasap.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert wheel.name.split("-")[1] == gpytorch_adasap.__version__
    assert (tmp_path / "site/gpytorch_adasap/__main__.py").exists()
