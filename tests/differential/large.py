"""Problems of 20,000 to 200,000 rows, judged at the default settings.

`python -m differential.large` renews the stored answers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, likelihoods

from gpytorch_adasap import adasap

from . import promises
from .problems import Model, logarithmic
from .references import Answer, Hyperparameters, cholesky, kalman, kronecker

STORED = Path(__file__).with_name("cholesky_answers.npz")


def _grid(side, inputs):
    return lambda rng: np.indices([side] * inputs).reshape(inputs, -1).T / side


def _towns(rng):
    homes = rng.randint(40, size=20_000)
    return rng.rand(40, 2)[homes] + 0.03 * rng.randn(len(homes), 2)


@dataclass(frozen=True)
class LargeProblem:
    name: str
    inputs: Callable  # Takes a `RandomState`, whose numbers NumPy will never change.
    smoothness: float
    hyper: Hyperparameters
    solver: str  # That which the mean should reach.
    reference: Callable | None = None  # None if the answer is stored.
    dtype: torch.dtype = torch.float64
    device: str = "cpu"

    @property
    def solvers(self):
        """Beside a GPU's dense products, the near-linear route wins only at larger sizes."""
        return {self.solver} if self.device == "cpu" else {self.solver, "Adasap"}

    def data(self):
        """Inputs, targets, and 200 test points beside random rows."""
        rng, length = np.random.RandomState(0), self.hyper.lengthscale
        x = self.inputs(rng)
        waves = np.cos(x @ rng.randn(x.shape[1], 50) / length + 2 * np.pi * rng.rand(50))
        y = waves @ rng.randn(50) / 5 + np.sqrt(self.hyper.noise) * rng.randn(len(x))
        test = x[rng.randint(len(x), size=200)] + 0.1 * length * rng.randn(200, x.shape[1])
        return [torch.from_numpy(array).to(self.dtype) for array in (x, y, test)]

    def model(self):
        (x, y, _), (scale, length, noise) = self.data(), self.hyper
        if np.ndim(noise):
            likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.from_numpy(noise))
        else:
            likelihood = likelihoods.GaussianLikelihood(noise_constraint=logarithmic()).initialize(
                noise=noise
            )
        options = {"lengthscale_constraint": logarithmic()}
        is_rbf = self.smoothness == math.inf
        base = kernels.RBFKernel(**options) if is_rbf else kernels.MaternKernel(self.smoothness, **options)
        model = Model(x, y, likelihood)
        model.mean_module = gpytorch.means.ZeroMean()
        model.covar_module = kernels.ScaleKernel(base, outputscale_constraint=logarithmic())
        model.covar_module.outputscale, base.lengthscale = scale, length
        return model.to(self.dtype).eval()

    def answer(self, test=None):
        x, y, own = self.data()
        if self.reference is not None:
            return self.reference(x, y, own if test is None else test, self.hyper)
        with np.load(STORED) as stored:
            return Answer(*(torch.from_numpy(stored[f"{self.name} {part}"]) for part in Answer._fields))


PROBLEMS = [
    LargeProblem(
        "series", lambda rng: rng.rand(200_000, 1), 1.5, Hyperparameters(1.0, 1e-3, 0.05), "Vecchia", kalman
    ),
    LargeProblem("image", _grid(224, 2), math.inf, Hyperparameters(1.0, 0.015, 0.1), "Vecchia", kronecker),
    LargeProblem("design", _grid(12, 4), math.inf, Hyperparameters(1.0, 0.2, 0.05), "Adasap", kronecker),
    LargeProblem("towns", _towns, 1.5, Hyperparameters(1.0, 0.05, 0.1), "Vecchia"),
    LargeProblem(
        "table",
        lambda rng: rng.rand(20_000, 6),
        2.5,
        Hyperparameters(1.0, 0.8, 0.02),
        "Adasap",
        None,
        torch.float32,
    ),
]


@torch.no_grad()
def judge_predictions(problem, test=None):
    model, answer = problem.model().to(problem.device), problem.answer(test)
    test = (problem.data()[2] if test is None else test).to(problem.device)

    with adasap() as run:
        found = model(test)
    assert run.reports[0].solver in problem.solvers
    promises.check_mean(found.mean.cpu(), answer.mean, answer.variance.sqrt())
    promises.check_estimated_variances(found.variance.cpu(), answer.variance)


def judge_training(problem):
    """The first likelihood. Then, unless the answer is stored, that after steps of Adam, with its slopes."""
    model, (x, y, test) = problem.model().to(problem.device).train(), problem.data()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    kernel = model.covar_module
    leaves = [kernel.raw_outputscale, kernel.base_kernel.raw_lengthscale, model.likelihood.raw_noise]
    optimiser = torch.optim.Adam(leaves, 0.1, maximize=True)
    with adasap() as run:
        value = mll(model(*model.train_inputs), model.train_targets).cpu()
        promises.check_likelihood(value, torch.as_tensor(problem.answer().log_likelihood), len(y))
        assert run.reports[0].solver in problem.solvers
        if problem.reference is None:
            return
        for _ in range(2):
            optimiser.zero_grad()
            value.backward()
            optimiser.step()
            value = mll(model(*model.train_inputs), model.train_targets).cpu()

    def exact(shift):
        hyper = Hyperparameters(*np.exp([leaf.item() for leaf in leaves] + shift))
        return problem.reference(x, y, test[:1], hyper).log_likelihood

    promises.check_likelihood(value, torch.tensor(exact(np.zeros(3))), len(y), is_continued=True)
    found = torch.stack([slope.sum() for slope in torch.autograd.grad(value, leaves)]).cpu()
    expected = torch.tensor([(exact(step) - exact(-step)) / 2e-3 for step in 1e-3 * np.eye(3)])
    promises.check_scale_slopes(found[::2], expected[::2], len(y))
    promises.require(
        "the error of the lengthscale's slope", (found - expected)[1].abs(), 0.01 + 0.02 * expected[1].abs()
    )


if __name__ == "__main__":
    answers = {}
    for problem in (problem for problem in PROBLEMS if problem.reference is None):
        model = problem.model()
        answer = cholesky(model.covar_module, *problem.data(), model.likelihood.noise.item())
        answers |= {f"{problem.name} {part}": np.asarray(value) for part, value in answer._asdict().items()}
    np.savez(STORED, **answers)
