"""Draws a sequence of calls under some of torch's settings, and judges what each returns."""

import copy
import pickle
import re
import time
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
from gpytorch_adasap.policy._rates import RATES

from . import formulas, promises
from .excuses import doubted_results
from .problems import SERVED_ROWS, Problem, pick
from .promises import Wrong, require

ACCEPTED = ("right", "warned", "clear error", "no reference")
CALLS = {
    "predict": 2,
    "edit": 2,
    "train": 1,
    "optimise": 1,
    "fantasise": 1,
    "sample": 1,
    "differentiate": 1,
    "copy": 1,
    "leave": 1,
}
SETTINGS = {
    "none": nullcontext,
    "autocast": torch.autocast,
    "coarse_matmuls": lambda: switched(torch.set_float32_matmul_precision, "medium", "highest"),
    "default_float64": lambda: switched(torch.set_default_dtype, torch.float64, torch.float32),
    "deterministic": lambda: switched(torch.use_deterministic_algorithms, True, False),
    "fast_variances": gpytorch.settings.fast_pred_var,
}
NEAR_LINEAR_SEEDS = 10_000  # From this seed on, a draw has few inputs, and its small size counts as large.
AS_IF_LARGE = {
    "routes._costs.RATES": RATES._replace(planning=0.0),
    "matrix._shards.Shards.dense_speed": 0.01,
}
QUICK_ADAM = "gpytorch_adasap.routes._dense.DenseRoute.solves_for_draws_from"
OF_OWN_KERNELS = "each call at new points makes a solve|no fused GPU kernel"  # Warnings that are due.


class Program:
    def __init__(self, seed, rows=None, device="cpu"):
        torch.manual_seed(seed)
        self.rng = rng = np.random.default_rng(seed)
        self.problem, self.patches = Problem.draw(rng, rows), AS_IF_LARGE if seed >= NEAR_LINEAR_SEEDS else {}
        while self.patches and self.problem.columns > 3:
            self.problem = Problem.draw(rng, rows)
        self.setting = pick(rng, none=4, **dict.fromkeys(list(SETTINGS)[1:], 1))
        weights = dict(CALLS)
        if rows == SERVED_ROWS:  # Their references would take minutes.
            del weights["train"], weights["optimise"], weights["leave"]
        self.calls = [*(pick(rng, **weights) for _ in range(rng.integers(1, 4))), "predict"]
        self.model, self.warned, self.solves, self.device = None, [], 0, torch.device(device)
        self._changed()

    def _changed(self):
        """The model needs new solves, so no earlier warning is about its results."""
        self._factor, self._doubted = None, set()

    @contextmanager
    def inside(self, gradients=True, **options):
        modes = [nullcontext, torch.no_grad, torch.inference_mode]
        mode = nullcontext if gradients else self.rng.choice(modes)
        options |= {} if self.problem.rows == SERVED_ROWS else {"min_size": 100}
        with warnings.catch_warnings(record=True) as caught, adasap(**options) as run, ExitStack() as stack:
            for name, value in self.patches.items():
                stack.enter_context(patch(f"gpytorch_adasap.{name}", value))
            warnings.simplefilter("always")
            self._unjudged = 0
            with self._setting(), mode():
                yield run
        ours = (ConvergenceWarning, PerformanceWarning)
        messages = [str(entry.message) for entry in caught if entry.category in ours]
        self.warned += [message for message in messages if not re.search(OF_OWN_KERNELS, message)]
        self._doubted |= doubted_results(caught, run.reports, self._unjudged)
        self.solves += len(run.reports)

    def _setting(self):
        return SETTINGS[self.setting](*(self.device.type, torch.bfloat16) * (self.setting == "autocast"))

    def judging(self, result):
        """Around the checks of one kind of result, which a warning about that result excuses."""
        return suppress(Wrong) if result in self._doubted else nullcontext()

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
        points, with_variances = self.points(100), self.rng.random() < 0.75
        with torch.no_grad():
            mean, deviation = self.exact(points)
        with self.inside(gradients=False):
            found = self.model(points)
            variance = found.lazy_covariance_matrix.diagonal() if with_variances else None
        with self.judging("mean"):
            promises.check_mean(found.loc, mean, deviation)
        is_small = self._factor.shape[-1] <= promises.EXACT_VARIANCE_ROWS
        with self.judging("variance"):
            if with_variances and is_small:
                promises.check_exact_variances(variance, deviation**2)
            elif with_variances:
                promises.check_estimated_variances(variance, deviation**2)

    def sample(self):
        # At so many points, a kernel without random features gets joint draws.
        is_joint = "cauchy" in self.problem.kernel or self.problem.variant == "slopes"
        points = self.points(520 // self.problem.tasks // 2 * 2 + 2 if is_joint else 20)
        with torch.no_grad():
            mean, deviation = self.exact(points)
        with self.inside(gradients=False):
            samples = self.model(points).sample(torch.Size([64]))
        with self.judging("samples"):
            promises.check_samples(samples, mean, deviation)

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
            with self.judging("mean"):
                require(f"the error of derivative {order}", (ours - exact).norm(), allowed)

    def _leaves(self):
        model = self.model
        leaves = dict(model.covar_module.named_parameters()) | dict(model.likelihood.named_parameters())
        return {name: leaf for name, leaf in leaves.items() if leaf.requires_grad}

    def _likelihood(self):
        """Inside the context: its value, with the gradient of its negative left in the parameters."""
        model = self.model
        # Outside our solves, the user's own layers do run at the user's precision.
        is_coarse = self.setting == "autocast" and self.problem.mean != "linear"
        with torch.autocast(self.device.type, torch.bfloat16, enabled=is_coarse):
            prior = model(*model.train_inputs)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        value = mll(prior, model.train_targets, *model.train_inputs * (self.problem.variant == "predicted"))
        model.zero_grad()
        (-value.sum()).backward()
        return value.detach()

    def _judge_likelihood(self, value, is_continued=False):
        names, leaves = zip(*self._leaves().items(), strict=True)
        (exact, expected), rows = formulas.log_likelihood(self.model, leaves), self.problem.rows
        found = [-leaf.grad / value.numel() for leaf in leaves]
        expected = [slope / value.numel() for slope in expected]
        scales = [index for index, name in enumerate(names) if re.search("outputscale|noises?$", name)]
        with self.judging("likelihood"):
            promises.check_likelihood(value, exact, rows, is_continued)
            promises.check_scale_slopes(
                *(formulas.flat(slopes[index] for index in scales) for slopes in (found, expected)), rows
            )
            error = (formulas.flat(found) - formulas.flat(expected)).norm()
            if error > (allowed := 0.02 + 0.02 * formulas.flat(expected).norm()):
                require(
                    "the gradient's error", error, allowed + formulas.gradient_scatter(self.model, leaves)
                )

    def train(self):
        self.model.train()
        self._changed()
        with self.inside():
            value = self._likelihood()
        self._judge_likelihood(value)
        for leaf in self._leaves().values():
            leaf.data.sub_(0.05 * leaf.grad.sign())
        self.model.eval()
        self._changed()

    def optimise(self):
        """Steps hand their probes and solves on to the next, so the evaluation after them is judged."""
        self.model.train()
        self._changed()
        leaves, is_adam = list(self._leaves().values()), self.rng.random() < 0.7
        optimiser = torch.optim.Adam(leaves, 0.1) if is_adam else torch.optim.LBFGS(leaves, 0.1, max_iter=1)
        with self.inside() as run, patch(QUICK_ADAM, 0):
            for _ in range(3 if is_adam else 1):
                optimiser.step(lambda: -self._likelihood().sum())
            self._unjudged = len(run.reports)
            value = self._likelihood()
        self._judge_likelihood(value, is_continued=is_adam)
        self.model.eval()
        self._changed()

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
        elif kind == "noise" and self.problem.variant == "predicted":
            model.likelihood.noise_covar.noise_model.train_targets.add_(1.0)
        elif kind == "noise":
            model.likelihood.noise = 3 * model.likelihood.noise.detach()
        else:
            next(model.covar_module.parameters()).data.add_(0.5)
        self._changed()

    def fantasise(self):
        self._solve_once()
        points = self.points(6).flatten(0, -2)
        with torch.no_grad():
            targets = self.exact(points)[0].to(points.dtype)
        targets = targets.view(-1, self.problem.tasks) if self.problem.likelihood == "tasks" else targets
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
        self._doubted = set()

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
        self._doubted = set()

    def fall_back(self):
        """All that is promised of a model that we do not serve: a warning, and stock code's own answer."""
        points, twin, outcomes = self.points(20), copy.deepcopy(self.model), []
        with torch.no_grad(), gpytorch.settings.max_cholesky_size(10**6):
            for model, context in ((self.model, self.inside), (twin, self._setting)):
                with context():
                    try:
                        outcomes.append(model(points).loc.nan_to_num().tolist())
                    except (RuntimeError, NotImplementedError) as error:
                        outcomes.append(type(error))
        if outcomes[0] != outcomes[1] or not self.warned:
            raise Wrong("a model that is not served differs from stock code's, or gave no warning")

    def _solve_once(self):
        with self.inside(gradients=False):
            self.model(self.points(2))

    def run(self):
        """The outcome, and what was seen."""
        try:
            with gpytorch.settings.min_fixed_noise(0, 0, 0):
                self.model = self.problem.model(self.rng).to(self.device)
                for call in ["fall_back"] if self.problem.falls_back else self.calls:
                    getattr(self, call)()
        except Wrong as error:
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
            return (
                "needless warning" if self.problem.is_ordinary and self._needless() else "warned",
                self.warned[0],
            )
        return ("right", "") if self.solves else ("not served", "")

    def _needless(self):
        """An estimate of variances may say that it fell short, where no Cholesky factor can step in."""
        return self.problem.rows == SERVED_ROWS or any(
            "stimated variances" not in text for text in self.warned
        )

    def __str__(self):
        return f"{self.problem} under {self.setting}: {', '.join(self.calls)}"


def run_draw(seed, device="cpu"):
    """The outcome of one seed's program, and an account of it. One seed in 500 has a size that is served."""
    program, began = Program(seed, SERVED_ROWS if seed % 500 == 499 else None, device), time.perf_counter()
    outcome, detail = program.run()
    return outcome, f"{seed} {outcome} ({time.perf_counter() - began:.1f} s) {detail}\n    {program}"
