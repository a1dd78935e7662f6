"""Fits real terrain with a plain GPyTorch model: the 138,632-point Jacksboro elevation grid."""

import argparse
import time

import gpytorch
import matplotlib.cbook
import matplotlib.pyplot as plt
import torch

from gpytorch_adasap import adasap, fit_on_subsets


class Terrain(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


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
    began = time.perf_counter()

    grid = matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    heights = torch.tensor(grid[: arguments.side, : arguments.side], dtype=torch.float32)
    cells = torch.cartesian_prod(*map(torch.arange, heights.shape)).float()
    # Scattered cells are held out, and a few round holes, where the uncertainty should grow.
    holes = cells[torch.randint(len(cells), (len(cells) // 5000 + 1,))]
    held_out = (torch.rand(len(cells)) < 0.08) | (torch.cdist(cells, holes).amin(1) < 5)
    x, y = cells / 10, (heights.flatten() - heights.mean()) / heights.std()
    model = Terrain(x[~held_out], y[~held_out])
    model.initialize(**{"likelihood.noise": 0.005, "covar_module.outputscale": 0.3})

    print(f"Fitting hyperparameters for {int((~held_out).sum()):,} training points...", flush=True)
    fit_on_subsets(model, subset_size=700, num_centroids=4, steps=40)

    print(f"Predicting {int(held_out.sum()):,} held-out points...", flush=True)
    with torch.no_grad(), adasap() as run:
        prediction = model.likelihood(model.eval()(x[held_out]))
        mean, std = prediction.mean * heights.std() + heights.mean(), prediction.stddev * heights.std()

    errors = mean - heights.flatten()[held_out]
    print(
        f"Held-out RMSE: {errors.square().mean().sqrt():.1f} m, where heights vary by {heights.std():.0f} m"
    )
    print(f"Within the 95% interval: {(errors.abs() < 1.96 * std).float().mean():.0%}")
    print(run)
    draw(arguments.picture, heights, held_out.view_as(heights), mean, std)
    print(f"Saved {arguments.picture} after {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
