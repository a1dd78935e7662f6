import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()
]


def python(*arguments, folder):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "ConvergenceWarning" not in result.stderr
    return result.stdout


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
operator = package.AdasapLinearOperator.from_kernel(gpytorch.kernels.RQKernel(), torch.rand(99, 2), 0.1)
operator.solve(torch.rand(99))
print(package.__file__, operator.reports[0])
"""
    assert re.search(
        r"site/gpytorch_adasap/__init__.py converged", python("-c", script, folder=tmp_path / "site")
    )


def test_compiled_loops_follow_every_source_that_they_include(tmp_path):
    (package := tmp_path / "loops").mkdir()
    shutil.copy(ROOT / "gpytorch_adasap/kernels/_jit.py", package)
    header = "from ._jit import compiled, inlined\n"
    (package / "outer.py").write_text(
        f"{header}from .middle import one\n@compiled()\ndef loop(): return one()"
    )
    (package / "middle.py").write_text("from .inner import one")
    script = "from loops.outer import loop; print(loop(), sum(loop.stats.cache_hits.values()))"
    for value, cache_hits in ((1, 0), (1, 1), (22, 0)):
        (package / "inner.py").write_text(f"{header}@inlined\ndef one(): return {value}")
        assert python("-B", "-c", script, folder=tmp_path).split() == [str(value), str(cache_hits)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_in_the_docs_run(page, tmp_path):
    """A page's blocks run in order, after the README's first block, whose model they use."""
    pattern = re.compile(r"```python\n(.*?)```", re.DOTALL)
    blocks = pattern.findall(page.read_text())
    if "import torch" not in blocks[0]:
        blocks.insert(0, pattern.findall(PAGES[0].read_text())[0])
    (tmp_path / "page.py").write_text("\n".join(blocks))
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=1", "--master-addr=127.0.0.1"]
    assert python(*(launcher if "process_group" in blocks[-1] else []), "page.py", folder=tmp_path).strip()


def test_commands_in_the_docs_name_real_targets_and_files():
    text = "".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    targets, files = re.findall(r"`make (\w+)", text), re.findall(r"(?:benchmarks|examples)/\w+\.py", text)
    assert targets and all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in targets)
    assert files and all((ROOT / file).exists() for file in files)
    assert text.count("```") == 2 * (text.count("```python") + 1), "a block that no test runs"


def test_shell_block_in_the_readme_runs(tmp_path):
    """With this environment in place of a new one, a small demo, and two tests in place of all."""
    for name in ("Makefile", "README.md", "pyproject.toml", "examples", "tests"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (tmp_path / ".venv/bin/python").chmod(0o755)
    for stamp in (".torch", ".demo", ".dev"):
        (tmp_path / ".venv" / stamp).touch()
    (block,) = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    environment = {name: value for name, value in os.environ.items() if name not in ("MAKEFLAGS", "VENV")}
    environment |= {
        "DEMO_OPTIONS": "--side 100",
        "PYTEST_ADDOPTS": "-k 'tree_locates or serves_stock_posteriors'",
    }
    result = subprocess.run(
        ["sh", "-ec", block], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    output = result.stdout + result.stderr
    assert result.returncode == 0 and len(re.findall(r"\d passed", output)) == 2, output
    assert float(re.search(r"RMSE: ([\d.]+) m", output)[1]) < 15 and "mean: converged" in output
    assert (tmp_path / "demo.png").stat().st_size > 10_000 and "ConvergenceWarning" not in output


def test_imports_point_down_the_layers():
    layers = [
        "botorch",
        "hooks _inherited",
        "posterior likelihood",
        "operator _system _batch _kernel_operator",
    ]
    layers += ["solvers", "distributed", "kernels"]
    layers += ["settings report _options _checks _patching _precision _autograd _dense _copying"]
    depth = {name: level for level, names in enumerate(layers) for name in names.split()}
    upward = []
    for file in set(ROOT.glob("gpytorch_adasap/**/*.py")) - {ROOT / "gpytorch_adasap/__init__.py"}:
        parts = file.relative_to(ROOT / "gpytorch_adasap").with_suffix("").parts
        imported = re.findall(rf"^from \.{{{len(parts)}}}(\w+)", file.read_text(), re.MULTILINE)
        upward += [(file.name, name) for name in imported if depth[name] < depth[parts[0]]]
    assert not upward


def test_thompson_sampling_example(tmp_path):
    output = python(ROOT / "examples/thompson_sampling.py", 8000, folder=tmp_path)
    assert float(output.split()[-1]) > 2.9
