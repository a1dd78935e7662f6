import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from processes import python
from reference import data, matern, relative

from gpytorch_adasap import AdasapLinearOperator

ROOT = Path(__file__).parents[1]
ALL_PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in ALL_PAGES if "```python" in page.read_text()]
# The arguments that make each tutorial small, and bounds on the figures that it prints.
TUTORIALS = {
    "regression": ((7500,), {"Test RMSE:": (0.19, 0.22), "interval:": (0.93, 0.97)}),
    "serving": ((7500,), {"while serving:": (0, 0), "deviations:": (0.85, 1)}),
    "million_points": ((20_000,), {"Noise variance:": (0.23, 0.27), "interval:": (0.9, 1)}),
    "optimisation": ((7500, 1), {"the picks": (2.9, 3.33)}),
    "many_devices": ((7500,), {"Test RMSE:": (0, 0.3), r"\nconverged: residual": (0, 1e-3)}),
}


def torchrun(ranks):
    return [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--standalone",
        "--local-addr=127.0.0.1",
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_in_the_docs_run(page, tmp_path):
    """A page's blocks run in order, after the README's model, with the fewest rows that it serves."""
    pattern = re.compile(r"```python\n(.*?)```", re.DOTALL)
    blocks = pattern.findall(page.read_text())
    if "import torch" not in blocks[0]:
        model = pattern.findall(PAGES[0].read_text())[0].split("print(fit(")[0]
        blocks.insert(0, model.replace("10_000", "7500") + "print(model)")
    (tmp_path / "page.py").write_text("\n".join(["import torch; torch.manual_seed(0)", *blocks]))
    launcher = torchrun(1) if any("process_group" in block for block in blocks) else []
    assert python(*launcher, "page.py", folder=tmp_path).strip()


def test_commands_in_the_docs_name_real_targets_and_files():
    text = "".join(page.read_text() for page in ALL_PAGES)
    targets, files = re.findall(r"`make (\w+)", text), re.findall(r"(?:benchmarks|examples)/\w+\.py", text)
    assert targets and all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in targets)
    assert files and all((ROOT / file).exists() for file in files)
    assert text.count("```") == 2 * (text.count("```python") + 1), "a block that no test runs"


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
    assert float(re.search(r"RMSE: ([\d.]+) m", output)[1]) < 15 and re.search(
        r"^mean +Vecchia +split", output, re.M
    )
    assert (tmp_path / "demo.png").stat().st_size > 10_000 and "ConvergenceWarning" not in output


@pytest.mark.parametrize("name", TUTORIALS)
def test_tutorials_run_and_quote_their_scripts(name, tmp_path):
    (arguments, figures), script = TUTORIALS[name], ROOT / f"examples/{name}.py"
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / f"docs/tutorials/{name}.md").read_text(), re.DOTALL)
    assert blocks and all(block in script.read_text() for block in blocks)
    output = python(*(torchrun(2) if name == "many_devices" else []), script, *arguments, folder=tmp_path)
    for label, (low, high) in figures.items():
        assert low <= float(re.search(rf"{label} ([\d.e-]+)", output)[1]) <= high, output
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
