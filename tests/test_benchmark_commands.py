"""Every benchmark command that the docs give runs at a small size, and the docs give all that there are."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import plots
import problems
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read Linux's counters")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]
TEXT = "".join(page.read_text(encoding="utf-8") for page in PAGES)
SCRIPTS = {
    file.stem: re.findall(r",\s+(\w+)(?=[,)])", call[1])
    for file in sorted(ROOT.glob("benchmarks/*.py"))
    if (call := re.search(r"(?s)run\(\s*__doc__(.*)", file.read_text(encoding="utf-8")))
}
PARTS = {(script, part) for script, parts in SCRIPTS.items() for part in parts}
COMMANDS = {
    (script, part): f"benchmarks/{script}.py {part}{options}"
    for script, part, options in re.findall(r"`python benchmarks/(\w+)\.py (\w+)([^`]*)`", TEXT)
    if script in SCRIPTS
}
# Each group has a process. Importing BoTorch changes GPyTorch's settings.
WITH_BOTORCH = {"acquisition", "fitting", "optimisation", "thompson"}
GROUPS = {
    "botorch": WITH_BOTORCH,
    "gpus": {"gpu", "gpu_model"},
    "scaling": {"scaling"},
    "others": SCRIPTS.keys() - WITH_BOTORCH - {"gpu", "gpu_model", "scaling"},
}


@pytest.fixture
def folder(tmp_path):
    """With small made-up data sets of the real ones' names and widths."""
    rng, rows = np.random.default_rng(0), 440
    (tmp_path / "data").mkdir()
    for name, values in problems.HYPERPARAMETERS.items():
        x = rng.random((rows, len(values["lengthscale"])))
        x[:, -1] = (10 * x[:, -1]).round() / 10
        np.savez(tmp_path / f"data/{name}.npz", X=x, y=np.sin(3 * x[:, :2]).sum(1) + rng.normal(0, 0.1, rows))
    x = np.eye(3).ravel() + 0.1 * rng.standard_normal((1060, 9))
    np.savez(tmp_path / "data/ethanol.npz", X=x, y=(x**4).sum(1), forces=-4 * x**3)
    return tmp_path


def run(*arguments, folder):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr
    return result.stdout


def test_the_docs_give_each_part_of_each_script():
    assert len(PARTS) > 30 and COMMANDS.keys() == PARTS


@pytest.mark.parametrize("group", GROUPS)
def test_each_command_saves_figures(group, folder):
    parts = sorted(part for part in COMMANDS if part[0] in GROUPS[group])
    run(ROOT / "tests/benchmark_trials.py", *(COMMANDS[part] for part in parts), folder=folder)
    for script, part in parts:
        record = json.loads((folder / f"results/{script}.{part}.json").read_text(encoding="utf-8"))
        numbers = [value for row in record["rows"] for value in row.values() if isinstance(value, float)]
        assert record["rows"] and np.isfinite(numbers).all() and record["command"].endswith("--trial"), record


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs the git history")
def test_two_revisions_are_compared(folder):
    arguments = "data", "HEAD", "--sets", "kin40k", "--trial"
    assert "| kin40k | this checkout |" in run(ROOT / "benchmarks/revisions.py", *arguments, folder=folder)


def test_the_pictures_are_drawn_from_the_saved_figures(tmp_path):
    plots.draw_all(tmp_path)
    drawn = [file.name for file in tmp_path.iterdir() if file.stat().st_size > 10_000]
    assert len(drawn) == len(plots.PICTURES) and all(f"images/{name})" in TEXT for name in drawn)
