import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pages import TUTORIALS, check_figures, program_of, python_blocks, torchrun
from processes import python
from reference import data, matern, relative

from gpytorch_adasap import AdasapLinearOperator

ROOT = Path(__file__).parents[1]
ALL_PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in ALL_PAGES if python_blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_in_the_docs_run(page, tmp_path):
    assert python(*program_of(page, ROOT / "README.md", tmp_path), folder=tmp_path).strip()


def test_commands_in_the_docs_name_real_targets_and_files():
    text = "".join(page.read_text() for page in ALL_PAGES)
    targets, files = re.findall(r"`make (\w+)", text), re.findall(r"(?:benchmarks|examples)/\w+\.py", text)
    assert targets and all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in targets)
    assert files and all((ROOT / file).exists() for file in files)
    assert text.count("```") == 2 * len(re.findall("```(?:python|bibtex)", text)) + 2, "a block is not run"


@pytest.mark.skipif(sys.platform == "win32", reason="its stand-in for an environment is a shell script")
def test_shell_block_in_the_readme_runs(tmp_path):
    """With this environment in place of a new one, a small demo, and two tests in place of all."""
    for name in ("Makefile", "README.md", "CONTRIBUTING.md", "pyproject.toml", "examples"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    (tmp_path / "tests/with_botorch").mkdir(parents=True)
    for folder in ("tests", "tests/with_botorch"):
        (tmp_path / folder / "test_one.py").write_text("def test_import():\n    import gpytorch_adasap\n")
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (tmp_path / ".venv/bin/python").chmod(0o755)
    for stamp in (".torch", ".demo", ".dev"):
        (tmp_path / ".venv" / stamp).touch()
    (block,) = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    environment = {name: value for name, value in os.environ.items() if name not in ("MAKEFLAGS", "VENV")}
    environment |= {"WORKERS": "0", "DEMO_OPTIONS": "--side 95"}
    result = subprocess.run(
        ["sh", "-ec", block], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    output = result.stdout + result.stderr
    assert result.returncode == 0 and len(re.findall(r"\d passed", output)) == 2, output
    assert float(re.search(r"RMSE: ([\d.]+) m", output)[1]) < 15
    assert float(re.search(r"made 0 solves, and its answers differ by ([\d.]+) m", output)[1]) < 0.05
    assert (tmp_path / "demo.png").stat().st_size > 10_000 and "ConvergenceWarning" not in output


@pytest.mark.parametrize("name", TUTORIALS)
def test_tutorials_quote_their_scripts(name):
    script, blocks = ROOT / f"examples/{name}.py", python_blocks(ROOT / f"docs/tutorials/{name}.md")
    assert blocks and all(block in script.read_text() for block in blocks)


@pytest.mark.slow
@pytest.mark.parametrize("name", TUTORIALS)
def test_tutorials_run(name, tmp_path):
    script = ROOT / f"examples/{name}.py"
    launcher = torchrun(2) if name == "many_devices" else []
    check_figures(name, python(*launcher, script, *TUTORIALS[name][0], folder=tmp_path))
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_the_files_and_names_in_the_contributors_guide_exist():
    text, package = (ROOT / "CONTRIBUTING.md").read_text(), ROOT / "gpytorch_adasap"
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert paths and not [path for path in paths if not ((package / path).exists() or (ROOT / path).exists())]
    steps = re.findall(r"`([\w.]+)` in `([\w/]+\.py)`", text)
    sources = {
        path: (package / path if (package / path).exists() else ROOT / path).read_text() for _, path in steps
    }
    assert steps and not [
        name for name, path in steps if not all(part in sources[path] for part in name.split("."))
    ]


def test_the_back_end_in_the_contributors_guide_gives_right_answers(monkeypatch):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)[1], names)
    for module in ("_matrix", "_shards"):
        target = f"gpytorch_adasap.matrix.{module}.choose_backend"
        monkeypatch.setattr(
            target, lambda function, values, *_: names["DenseBackend"](function, values.detach())
        )
    kernel, (x, y) = matern().double(), data(200)
    operator = AdasapLinearOperator.from_kernel(kernel, x, 0.1, tolerance=1e-8)
    exact = y @ torch.linalg.solve(kernel(x).to_dense() + 0.1 * torch.eye(200), y)
    found, expected = (
        torch.autograd.grad(v, list(kernel.parameters())) for v in (operator.inv_quad(y), exact)
    )
    assert operator.reports[0].backend == "dense"
    assert all(relative(*pair) < 1e-5 for pair in zip(found, expected, strict=True))
