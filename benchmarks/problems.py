"""The benchmark problems: the data sets that fetch.py prepares, and synthetic ones that need no files."""

import json
from dataclasses import dataclass
from pathlib import Path

import gpytorch
import numpy as np
import torch
from trial import shrunk


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, mean=None):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = mean or gpytorch.means.ZeroMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def hyperparameters_by_name(self):
        return {
            "lengthscale": self.covar_module.base_kernel.lengthscale.flatten().tolist(),
            "outputscale": self.covar_module.outputscale.item(),
            "noise": self.likelihood.noise.item(),
        }


@dataclass
class Data:
    x: torch.Tensor
    y: torch.Tensor
    x_test: torch.Tensor
    y_test: torch.Tensor
    hyper: dict

    def kernel(self, family=gpytorch.kernels):
        """The data set's kind of kernel, at GPyTorch's starting values."""
        kind, dims = self.hyper["kernel"], self.x.shape[1]
        if kind == "rbf":
            return gpytorch.kernels.ScaleKernel(family.RBFKernel(ard_num_dims=dims))
        return gpytorch.kernels.ScaleKernel(family.MaternKernel(int(kind[-2]) / 2, ard_num_dims=dims))

    def unfitted(self):
        """With a constant mean, at GPyTorch's starting values."""
        return Model(self.x, self.y, self.kernel(), gpytorch.means.ConstantMean()).to(
            self.x.device, self.x.dtype
        )

    def model(self, family=gpytorch.kernels):
        """The fixed model, ready to predict."""
        model = Model(self.x, self.y, self.kernel(family)).to(self.x.dtype)
        model.covar_module.base_kernel.lengthscale = torch.tensor(self.hyper["lengthscale"])
        model.covar_module.outputscale = self.hyper["outputscale"]
        model.likelihood.noise = self.hyper["noise"]
        return model.to(self.x.device).eval()

    def to(self, *target):
        return Data(*(part.to(*target) for part in (self.x, self.y, self.x_test, self.y_test)), self.hyper)

    def rmse(self, mean):
        return (mean - self.y_test).square().mean().sqrt().item()

    def nll(self, mean, variance):
        """Of the test targets, for a predictive variance that includes the noise."""
        return -torch.distributions.Normal(mean, variance.sqrt()).log_prob(self.y_test).mean().item()


# What `fit` finds for each data set, in standardised units. Kept, so that all solvers get the same system.
HYPERPARAMETERS = json.loads(Path(__file__).with_name("hyperparameters.json").read_text())
# Inputs, lengthscale, noise.
SYNTHETIC = {
    "series": (1, 0.002, 0.05),
    "field": (2, 0.1, 0.1),
    "towns": (2, 0.05, 0.1),
    "cube": (8, 1.0, 0.02),
}


def chosen(arguments, *names, stand_in="cube"):
    """The sets on the command line, or else these. With no data folder, `stand_in` replaces the real ones."""
    usable = (name if arguments.data or name in SYNTHETIC else stand_in for name in names)
    return (arguments.sets or list(dict.fromkeys(usable)))[: shrunk(None, 1)]


def load(folder, name, rows=None, test_rows=2000, dtype=torch.float32, split=0):
    """A shuffled, standardised split. The test set shrinks if the data set is too small for both."""
    test_rows = shrunk(test_rows, min(test_rows, 20))
    if name in SYNTHETIC:
        *tensors, hyper = vars(synthetic(name, rows or 40_000, test_rows)).values()
        return Data(*(tensor.to(dtype) for tensor in tensors), hyper)
    if folder is None:
        raise SystemExit(f"{name} needs --data FOLDER. `python benchmarks/fetch.py FOLDER` fills one.")
    raw = np.load(Path(folder) / f"{name}.npz")
    order = np.random.default_rng(split).permutation(len(raw["y"]))
    x, y = (raw[key][order].astype("f8") for key in "Xy")
    x, y = (torch.tensor((v - v.mean(0)) / np.where(v.std(0) > 0, v.std(0), 1), dtype=dtype) for v in (x, y))
    if rows is not None:
        test_rows = min(test_rows, max(len(y) - rows, len(y) // 10))
    hyper = HYPERPARAMETERS[name]
    return Data(x[test_rows:][:rows], y[test_rows:][:rows], x[:test_rows], y[:test_rows], hyper)


def _cosines(x, lengthscale, rng, count=600):
    """A draw from a Matérn-3/2 prior, as a sum of waves."""
    frequencies = (
        rng.standard_normal((x.shape[1], count)) / np.sqrt(rng.chisquare(3, count) / 3) / lengthscale
    )
    waves = (frequencies, rng.uniform(0, 2 * np.pi, count), rng.standard_normal(count) * (2 / count) ** 0.5)
    frequencies, phases, heights = (torch.from_numpy(array) for array in waves)
    out = torch.empty(len(x))  # Small results among the large temporaries would fragment gigabytes of heap.
    for part, into in zip(x.split(512), out.split(512), strict=True):
        torch.mv(torch.addmm(phases, part, frequencies).float().cos_(), heights.float(), out=into)
    return out


def synthetic(name, rows, test_rows=10_000):
    """Many noisy rows to a lengthscale, in float64. `towns` has 300 clusters of very unequal sizes."""
    (inputs, lengthscale, noise), rng, size = SYNTHETIC[name], np.random.default_rng(7), rows + test_rows
    x = rng.random((size, inputs))
    if name == "towns":
        populations = 1 / np.arange(1, 301)
        homes = rng.choice(300, size, p=populations / populations.sum())
        x = x[:300][homes] + 0.008 * rng.standard_t(3, x.shape).clip(-30, 30)
    x = torch.from_numpy(x)
    y = _cosines(x, lengthscale, rng) + noise**0.5 * torch.from_numpy(rng.standard_normal(size))
    hyper = {"kernel": "matern32", "lengthscale": [lengthscale] * inputs, "outputscale": 1.0, "noise": noise}
    return Data(x[test_rows:], y[test_rows:], x[:test_rows], y[:test_rows], hyper)
