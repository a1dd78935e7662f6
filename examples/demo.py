"""Fits, predicts, saves and loads a plain GPyTorch model of the 138,632-point Jacksboro elevation grid."""

import argparse
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import gpytorch
import matplotlib.cbook
import matplotlib.pyplot as plt
import torch
from numba.core.event import install_timer

from gpytorch_adasap import adasap, fit, load_posterior, save_posterior


class Terrain(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


@contextmanager
def stage(name):
    """Prints its time, with any compiling apart. Only the first run on a machine compiles."""
    print(f"{name + '...':48}", end="", flush=True)
    began, compiling = time.perf_counter(), []
    with install_timer("numba:compile", compiling.append):
        yield
    working = time.perf_counter() - began - sum(compiling)
    print(f"{working:5.1f} s" + "".join(f", and {seconds:.1f} s of compiling" for seconds in compiling))


def draw(path, heights, held_out, mean, std):
    figure, axes = plt.subplots(1, 3, figsize=(15, 4.4), layout="constrained")
    same = {"cmap": "terrain", "vmin": heights.min(), "vmax": heights.max()}
    panels = [
        ("Training data (m)", heights.masked_fill(held_out, torch.nan), same),
        ("Gaps filled by the posterior mean (m)", heights.masked_scatter(held_out, mean), same),
        ("Standard deviation in the gaps (m)", torch.zeros_like(heights).masked_scatter(held_out, std), {}),
    ]
    for axis, (title, image, style) in zip(axes, panels, strict=True):
        figure.colorbar(axis.imshow(image, interpolation="nearest", **style), shrink=0.8)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="demo.png")
    parser.add_argument("--side", type=int, help="use only this many rows and columns of the grid")
    arguments = parser.parse_args()
    torch.manual_seed(0)

    grid = matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    heights = torch.tensor(grid[: arguments.side, : arguments.side], dtype=torch.float32)
    cells = torch.cartesian_prod(*map(torch.arange, heights.shape)).float()
    # Scattered cells are held out, and a few round holes, where the uncertainty should grow.
    holes = cells[torch.randint(len(cells), (len(cells) // 5000 + 1,))]
    held_out = (torch.rand(len(cells)) < 0.08) | (torch.cdist(cells, holes).amin(1) < 5)
    x, y, test_x, test_y = (own[rows] for rows in (~held_out, held_out) for own in (cells, heights.flatten()))

    with stage(f"Fitting {len(x):,} points"):
        report = fit(model := Terrain(x, y), progress=False)
    with stage(f"Predicting {len(test_x):,} others, with error bars"), torch.no_grad():
        with adasap(progress=False) as run:
            prediction = model.likelihood(model(test_x))
        mean, std = prediction.mean, prediction.stddev
    with tempfile.TemporaryDirectory() as folder:
        with stage("Saving"):
            save_posterior(model, file := Path(folder, "terrain.posterior"))
        with stage(f"Loading {file.stat().st_size / 1e6:.1f} MB into a new model"):
            load_posterior(served := Terrain(x, y), file)
    with stage("Answering for 100 points"), torch.no_grad(), adasap() as serving:
        again = served.likelihood(served(test_x[:100]))
        change = max((again.mean - mean[:100]).abs().max(), (again.stddev - std[:100]).abs().max())

    errors = mean - test_y
    print(f"\n{report}\n{run.variance_reports[0]}\n")
    print(f"Held-out RMSE: {errors.square().mean().sqrt():.1f} m, where heights vary by {y.std():.0f} m")
    print(f"Within the 95% interval: {(errors.abs() < 1.96 * std).float().mean():.0%}")
    print(f"The loaded model made {len(serving.reports)} solves, and its answers differ by {change:.3f} m")
    draw(arguments.picture, heights, held_out.view_as(heights), mean, std)
    print(f"The picture is {arguments.picture}")


if __name__ == "__main__":
    main()
