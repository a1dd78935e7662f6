"""A large regression, from fit to error bars: python examples/regression.py [ROWS]"""

import sys

import gpytorch
import matplotlib.pyplot as plt
import torch

from gpytorch_adasap import adasap, fit

rows = int(sys.argv[1]) if sys.argv[1:] else 20_000
torch.manual_seed(0)


def truth(x):
    """The last three of the eight inputs do not matter."""
    return 2 * torch.sin(torch.pi * x[:, 0] * x[:, 1]) + torch.cos(6 * x[:, 2]) + x[:, 3] * x[:, 4] - 1.3


train_x, test_x = torch.rand(rows, 8), torch.rand(2000, 8)
train_y = truth(train_x) + 0.2 * torch.randn(rows)
test_y = truth(test_x) + 0.2 * torch.randn(2000)


class Regression(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=8))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


model = Regression(train_x, train_y)
report = fit(model)
print(report)

# A line through the data that goes on past its edge.
line = torch.full((60, 8), 0.5)
line[:, 2] = torch.linspace(0, 2, 60)

with torch.no_grad(), adasap(variance_tolerance=0.05) as predicting:
    observed = model.likelihood(model(test_x))
    errors = (test_y - observed.mean) / observed.stddev
    with adasap(exact_variances=True):
        along_line = model(line)
        lower, upper = along_line.confidence_region()
print(predicting)
print(f"Test RMSE: {(test_y - observed.mean).square().mean().sqrt():.3f}, where the noise alone gives 0.2")
print(f"Within the 95% interval: {(errors.abs() < 1.96).float().mean():.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
left.bar(range(1, 9), model.kernel.base_kernel.lengthscale.detach()[0])
left.set(title="Fitted lengthscales", xlabel="input", yscale="log")
middle.fill_between(line[:, 2], lower, upper, alpha=0.3, label="two standard deviations")
middle.plot(line[:, 2], along_line.mean, label="posterior mean")
middle.plot(line[:, 2], truth(line), "k:", label="truth")
middle.axvline(1, color="grey", label="edge of the data")
middle.set(title="Along the third input", xlabel="third input")
middle.legend(fontsize="small")
grid = torch.linspace(-4, 4, 100)
right.hist(errors, bins=40, density=True, alpha=0.6)
right.plot(grid, torch.distributions.Normal(0, 1).log_prob(grid).exp(), "k")
right.set(title="Test errors, beside a standard normal", xlabel="predicted standard deviations")
figure.savefig("regression.png", dpi=90)
