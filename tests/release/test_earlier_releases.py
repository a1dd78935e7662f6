"""Today's package runs the programs of earlier releases, and resumes their checkpoints."""

import json
import shutil

import pytest
from pages import TUTORIALS, check_figures, program_of, python_blocks
from processes import python

ARGUMENTS = {name: arguments for name, (arguments, _) in TUTORIALS.items()}
ARGUMENTS |= {"regression": (7500, 2), "demo": ("--side", 95), "thompson_sampling": (7500,)}
SOLVE = """
import json, sys, warnings, gpytorch, torch, gpytorch_adasap as ours
inputs, passes, checkpoint = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3] or None
if passes < 9:
    warnings.simplefilter("ignore")
torch.manual_seed(0)
x = torch.rand(8000, inputs, dtype=torch.float64)
y = (5 * x).sin().sum(1) + 0.1 * torch.randn(8000)
kernel = gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=0.4).double().requires_grad_(False)
options = {"checkpoint": checkpoint, "max_passes": passes, "tolerance": 1e-6}
operator = ours.AdasapLinearOperator.from_kernel(kernel, x, 0.01, **options)
weights = operator.solve(y)
image = torch.cat([kernel(rows, x).to_dense() @ weights for rows in x.split(500)]) + 0.01 * weights
print(json.dumps([ours.__file__, operator.reports[0].history, float((image - y).norm() / y.norm())]))
"""


def test_the_pages(release, tmp_path):
    pages = [page for page in (release / "README.md", *release.glob("docs/*.md")) if python_blocks(page)]
    assert len(pages) > 5
    for page in pages:
        assert python(*program_of(page, release / "README.md", tmp_path), folder=tmp_path).strip()


def test_the_examples(release, tmp_path):
    scripts = list(release.glob("examples/*.py"))
    assert scripts
    for script in scripts:
        output = python(shutil.copy(script, tmp_path), *ARGUMENTS[script.stem], folder=tmp_path)
        if script.stem in TUTORIALS:
            check_figures(script.stem, output)


@pytest.mark.parametrize("inputs", [2, 6])
def test_a_checkpoint(inputs, release, tmp_path):
    def solve(folder, passes, checkpoint):
        """The package in the `folder` goes before the installed one."""
        file, *figures = json.loads(
            python("-c", SOLVE, inputs, passes, checkpoint, folder=folder).splitlines()[-1]
        )
        assert file.startswith(str(release)) == (folder == release)
        return figures

    _, left = solve(release, 4, tmp_path / "solve.npz")
    (resumed, residual), (fresh, _) = (solve(tmp_path, 300, own) for own in (tmp_path / "solve.npz", ""))
    assert resumed[0][1] < 1.5 * left < fresh[0][1] / 3 and residual < 1.2e-6 < left
