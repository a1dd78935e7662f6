"""A map from a million noisy points: python examples/million_points.py [ROWS]"""

import sys

import gpytorch
import matplotlib.pyplot as plt
import torch

from gpytorch_adasap import adasap, fit

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

# The landscape is a sum of waves, whose spectrum is that of a Matérn-3/2 kernel.
frequencies = torch.randn(2, 400) / torch.randn(3, 400).square().mean(0).sqrt() / 0.1
phases = 2 * torch.pi * torch.rand(400)


def height(x):
    total = torch.zeros(len(x))
    for frequency, phase in zip(frequencies.T, phases, strict=True):
        total += (x @ frequency + phase).cos()
    return total / 200**0.5


x = torch.rand(2 * rows, 2)
x = x[(x - torch.tensor([0.65, 0.4])).norm(dim=1) > 0.1][:rows]  # Nobody measured in this disc.
y = height(x) + 0.5 * torch.randn(rows)


class Map(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


model = Map(x[:20_000], y[:20_000])
fit(model)
print(f"Lengthscale: {model.kernel.base_kernel.lengthscale.item():.3f}")
print(f"Noise variance: {model.likelihood.noise.item():.3f}")

side = round(rows**0.5 / 8)
pixels = torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 2)
model.set_train_data(x, y, strict=False)
with torch.no_grad(), adasap() as run:
    prediction = model.eval()(pixels)
    mean, deviation = prediction.mean, prediction.stddev
print(run)
errors = mean - height(pixels)
print(f"Median error: {errors.abs().median():.3f}, from measurements with errors of 0.5")
print(f"Within the 95% interval: {(errors.abs() < 1.96 * deviation).double().mean():.3f}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
same = {"cmap": "terrain", "vmin": mean.min(), "vmax": mean.max()}
layers = [
    axes[0].scatter(*x[:30_000].T, c=y[:30_000], s=1, **same),
    axes[1].imshow(mean.view(side, side).T, origin="lower", extent=(0, 1, 0, 1), **same),
    axes[2].imshow(deviation.view(side, side).T, origin="lower", extent=(0, 1, 0, 1), norm="log"),
]
for axis, layer, title in zip(
    axes, layers, ("Some of the data", "Posterior mean", "Standard deviation"), strict=True
):
    axis.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1)
    figure.colorbar(layer)
figure.savefig("million_points.png", dpi=80)
