"""Draws a sequence of calls under some of torch's settings, and judges what each returns."""

import copy
import pickle
import traceback
import warnings
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from unittest.mock import patch

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import PerformanceWarning
from reference import switched

from gpytorch_adasap import ConvergenceWarning, adasap

from . import formulas
from .problems import SERVED_ROWS, Problem, pick

ACCEPTED = ("right", "warned", "clear error", "no reference")
CALLS = {
    "predict": 2,
    "edit": 2,
    "train": 1.5,
    "fantasise": 1,
    "sample": 1,
    "differentiate": 1,
    "copy": 1,
    "leave": 1,
}
SETTINGS = {
    "none": nullcontext,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "coarse_matmuls": lambda: switched(torch.set_float32_matmul_precision, "medium", "highest"),
    "default_float64": lambda: switched(torch.set_default_dtype, torch.float64, torch.float32),
    "deterministic": lambda: switched(torch.use_deterministic_algorithms, True, False),
    "fast_variances": gpytorch.settings.fast_pred_var,
}
NEAR_LINEAR_SEEDS = 10_000  # From this seed on, a draw has few inputs, and its small size counts as large.
AS_IF_LARGE = {
    "system._route._DENSE_ROWS": 0,
    "matrix._shards.Shards.dense_speed": 0.01,
    "posterior._posterior._GRID_CELLS_FROM": 300,
}


class Wrong(AssertionError):
    pass


def require(what, value, limit):
    if not value <= limit:
        raise Wrong(f"{what} is {value:.3g}, above {limit:.3g}")


class Program:
    def __init__(self, seed, rows=None):
        torch.manual_seed(seed)
        self.rng = rng = np.random.default_rng(seed)
        self.problem, self.patches = Problem.draw(rng, rows), AS_IF_LARGE if seed >= NEAR_LINEAR_SEEDS else {}
        while self.patches and self.problem.columns > 3:
            self.problem = Problem.draw(rng, rows)
        self.setting = pick(rng, none=4, **dict.fromkeys(list(SETTINGS)[1:], 1))
        weights = dict(CALLS)
        if rows == SERVED_ROWS:  # Their references would take minutes.
            del weights["train"], weights["leave"]
        self.calls = [*(pick(rng, **weights) for _ in range(rng.integers(1, 4))), "predict"]
        self.model = self._factor = None
        self.warned, self.solves = [], 0

    @contextmanager
    def inside(self, gradients=True):
        mode = (
            nullcontext if gradients else self.rng.choice([nullcontext, torch.no_grad, torch.inference_mode])
        )
        if mode is torch.inference_mode and self.problem.falls_back:
            mode = torch.no_grad  # Stock code cannot use such caches afterwards.
        options = {} if self.problem.rows == SERVED_ROWS else {"min_size": 100}
        with warnings.catch_warnings(record=True) as caught, adasap(**options) as run, ExitStack() as stack:
            for name, value in self.patches.items():
                stack.enter_context(patch(f"gpytorch_adasap.{name}", value))
            warnings.simplefilter("always")
            try:
                with SETTINGS[self.setting](), mode():
                    yield
            finally:
                ours = (ConvergenceWarning, PerformanceWarning)
                self.warned += [str(entry.message) for entry in caught if entry.category in ours]
                self.solves += len(run.reports)

    def points(self, count, at_rows=True):
        """At training rows, beside them, among them and far from them."""
        x = self.model.train_inputs[0].flatten(0, -2)
        spreads = self.rng.choice([0.0 if at_rows else 0.03, 0.003, 0.1, 1.0], (count, 1))
        moves = torch.from_numpy(spreads * self.rng.standard_normal((count, x.shape[1])))
        points = x[self.rng.integers(len(x), size=count)] + moves.to(x)
        return points.view(2, -1, x.shape[1]) if self.problem.batch == "tests" else points

    def exact(self, points):
        if self._factor is None:
            with torch.no_grad():
                self._factor = formulas.training_factor(self.model)
        mean, variance = formulas.moments(self.model, self._factor, points)
        prior = formulas.entries(self.model.covar_module, points.double(), points.double()).max()
        if not variance.min() > 1e-13 * prior:
            raise torch.linalg.LinAlgError("The variance is lost in float64's rounding.")
        return mean, variance.detach().sqrt()

    def predict(self):
        points, with_variances = self.points(100), self.rng.random() < 0.5
        with torch.no_grad():
            mean, deviation = self.exact(points)
        with self.inside(gradients=False):
            found = self.model(points)
            variance = found.lazy_covariance_matrix.diagonal() if with_variances else deviation**2
        errors = ((found.loc.detach() - mean) / deviation).abs()
        require("the mean's median error", errors.median(), 0.05)
        require("the mean's 99th percentile of error", errors.quantile(0.99), 0.3)
        ratios = (variance.detach() / deviation**2).log().abs()
        require("the variance's median log error", ratios.median(), 0.2)
        require("the variance's largest log error", ratios.max(), 0.7)

    def sample(self):
        points = self.points(20)
        with torch.no_grad():
            mean, deviation = self.exact(points)
        with self.inside(gradients=False):
            samples = self.model(points).sample(torch.Size([64]))
        scores = (samples.reshape(64, *mean.shape) - mean) / deviation
        require("the samples' bias", scores.mean(0).abs().max(), 0.75)
        require("the log of the samples' spread", scores.std(0).log().abs().max(), 0.6)

    def differentiate(self):
        points = self.points(20, at_rows=False).requires_grad_()
        direction, (mean, deviation) = torch.randn_like(points), self.exact(points)

        def derivatives(values):
            (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
            return slopes.detach(), torch.autograd.grad(slopes, points, direction)[0]

        with self.inside():
            found = derivatives(self.model(points).loc)
        for order, (ours, exact) in enumerate(zip(found, derivatives(mean), strict=True), 1):
            allowed = 0.03 * exact.norm() + 0.3 * deviation.norm() / self.problem.lengthscale**order
            require(f"the error of derivative {order}", (ours - exact).norm(), allowed)

    def train(self):
        model = self.model.train()
        leaves = [*model.covar_module.parameters(), *model.likelihood.parameters()]
        exact = formulas.log_likelihood(model)
        expected = formulas.gradient(exact, leaves)
        with self.inside():
            # Outside our solves, the user's own layers do run at the user's precision.
            with torch.autocast("cpu", enabled=self.setting == "autocast" and self.problem.mean != "linear"):
                prior = model(*model.train_inputs)
            value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(
                prior, model.train_targets
            )
            gradients = torch.autograd.grad(value.sum(), leaves)
        allowed = (
            1 / self.problem.rows**0.5 + 0.01 * exact.abs().max()
        )  # Several standard errors of the probes.
        require("the likelihood's error", (value - exact).abs().max(), allowed)
        error = (torch.cat([gradient.flatten() for gradient in gradients]) - expected).norm()
        if error > (allowed := 0.02 + 0.05 * expected.norm()):
            require("the gradient's error", error, allowed + formulas.gradient_scatter(model, leaves))
        for leaf, gradient in zip(leaves, gradients, strict=True):
            leaf.data.add_(0.05 * gradient.sign())
        model.eval()
        self._factor = None

    def edit(self):
        self._solve_once()
        model, kind = self.model, pick(self.rng, targets=1, assigned=1, inputs=1, noise=1, kernel=1)
        change = (self.problem.noise**0.5 * self.problem.scale) * torch.randn_like(model.train_targets)
        if kind == "targets":
            model.train_targets.add_(change)
        elif kind == "assigned":
            model.train_targets = model.train_targets + change
        elif kind == "inputs":
            model.train_inputs[0].mul_(1.2)
        elif kind == "noise":
            model.likelihood.noise = 3 * model.likelihood.noise.detach()
        else:
            next(model.covar_module.parameters()).data.add_(0.5)
        self._factor = None

    def fantasise(self):
        self._solve_once()
        points = self.points(6).flatten(0, -2)
        with torch.no_grad():
            targets = self.exact(points)[0].to(points.dtype)
        targets = targets.view(-1, 2) if self.problem.likelihood == "tasks" else targets
        is_fixed = type(self.model.likelihood) is gpytorch.likelihoods.FixedNoiseGaussianLikelihood
        noise = {"noise": self.model.likelihood.noise[:6].detach().clone()} if is_fixed else {}
        with self.inside():
            self.model = self.model.get_fantasy_model(points, targets, **noise)
        self._factor = None

    def copy(self):
        self._solve_once()
        with self.inside():
            self.model = (
                copy.deepcopy(self.model)
                if self.rng.random() < 0.5
                else pickle.loads(pickle.dumps(self.model))
            )

    def leave(self):
        """Stock code predicts, rightly or not, and leaves caches of its own."""
        self._solve_once()
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(NotPSDError, NanError),
            torch.no_grad(),
            gpytorch.settings.max_cholesky_size(10**6),
            gpytorch.settings.skip_posterior_variances(),
        ):
            self.model(self.points(2))

    def _solve_once(self):
        with self.inside(gradients=False):
            self.model(self.points(2))

    def run(self):
        """The outcome, and what was seen."""
        try:
            with gpytorch.settings.min_fixed_noise(0, 0, 0):
                self.model = self.problem.model(self.rng)
                for call in self.calls:
                    getattr(self, call)()
        except Wrong as error:
            if not self.warned:
                return "wrong", f"{call}: {error}"
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = Path(frames[-1].filename)
            if isinstance(error, torch.linalg.LinAlgError) and place.parent == Path(__file__).parent:
                return "no reference", str(error)
            is_clear = (
                isinstance(error, ValueError | NotImplementedError) and "gpytorch_adasap" in place.parts
            )
            if is_clear and not self.problem.is_ordinary:
                return "clear error", str(error)
            return "crashed", "".join(traceback.format_exception(error, limit=-4))
        if self.warned:
            return "needless warning" if self.problem.is_ordinary else "warned", self.warned[0]
        return ("right", "") if self.solves else ("not served", "")

    def __str__(self):
        return f"{self.problem} under {self.setting}: {', '.join(self.calls)}"
