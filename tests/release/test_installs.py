"""The last commit, installed in a new environment, runs the README's program and the tutorials."""

import shutil
import subprocess
import sysconfig
from functools import partial
from pathlib import Path

import pytest
import torch
from pages import TUTORIALS, check_figures, program_of
from processes import python

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module", params=["wheel", "git URL"])
def installed(request, tmp_path_factory):
    """Runs that environment's Python."""
    folder = tmp_path_factory.mktemp("installed")
    source = "git+" + ROOT.as_uri().replace("file://", "file://localhost")  # Older pips want a host.
    if request.param == "wheel":
        subprocess.run(["git", "clone", "-q", ROOT, folder / "clone"], check=True)
        python("-m", "build", "--outdir", "dist", "clone", folder=folder)  # By way of a source archive.
        source = next(folder.glob("dist/*.whl")).as_uri()
    python("-m", "venv", "venv", folder=folder)
    scripts = Path(sysconfig.get_path("scripts", "venv", {"base": folder / "venv"}))
    run = partial(python, executable=scripts / "python")
    for requirement in (
        f"torch=={torch.__version__.split('+')[0]}",
        f"gpytorch-adasap[botorch,demo] @ {source}",
    ):
        run("-m", "pip", "install", "-q", requirement, folder=folder)
    assert str(folder / "venv") in run("-c", "import gpytorch_adasap as a; print(a.__file__)", folder=folder)
    yield run
    shutil.rmtree(folder)


def test_the_readme(installed, tmp_path):
    output = installed(*program_of(ROOT / "README.md", ROOT / "README.md", tmp_path), folder=tmp_path)
    assert "The fit converged" in output and "no solves" in output


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial(name, installed, tmp_path):
    script = shutil.copy(ROOT / f"examples/{name}.py", tmp_path)
    check_figures(name, installed(script, *TUTORIALS[name][0], folder=tmp_path))
