"""Whole steps of Bayesian optimisation with BoTorch, in float64, with fixed hyperparameters."""

import os
import resource
import warnings
from contextlib import nullcontext

import torch
from botorch import acquisition
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from harness import Table, clock, isolated, run

from gpytorch_adasap import adasap

BOUNDS = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)
CATEGORIES = (0.0, 1.0, 2.0)
FANTASIES = 8


def _sobol(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def _problem(name, rows):
    """A model of the six-input Hartmann function, and its data. A second objective is a shifted copy."""
    torch.manual_seed(0)
    x, function = torch.rand(rows, 6, dtype=torch.float64), Hartmann(negate=True, noise_std=0.05)
    y = torch.stack([function(x), function((x + 0.1).clamp(max=1))], dim=1)[:, : 1 + (name == "qLogNEHVI")]
    if name == "mixed":
        x[:, 5] = (3 * x[:, 5]).floor()
        y = function(torch.cat([x[:, :5], 0.2 + 0.3 * x[:, 5:]], dim=1))[:, None]
    model = MixedSingleTaskGP(x, y, cat_dims=[5]) if name == "mixed" else SingleTaskGP(x, y)
    for kernel in model.modules():
        if type(kernel).__name__ == "RBFKernel":
            kernel.lengthscale = 0.35
    model.likelihood.noise = 0.02
    return model.eval(), x, y


def _acquisition(name, model, x, y):
    if name in ("LogEI", "mixed"):
        return acquisition.LogExpectedImprovement(model, y.max())
    if name == "qLogEI":
        return acquisition.qLogExpectedImprovement(model, y.max(), sampler=_sobol(256))
    if name == "qLogNEI":
        return acquisition.qLogNoisyExpectedImprovement(model, x)
    if name == "qLogNEHVI":
        return qLogNoisyExpectedHypervolumeImprovement(model, [0.5, 0.5], x, prune_baseline=True)
    return acquisition.qKnowledgeGradient(model, FANTASIES, _sobol(FANTASIES))


def _optimised(name, function):
    options = {"maxiter": 50, "init_batch_limit": 32, "seed": 0}
    if name == "mixed":
        bounds, fixed = BOUNDS.clone(), [{5: category} for category in CATEGORIES]
        bounds[1, 5] = CATEGORIES[-1]
        return optimize_acqf_mixed(function, bounds, 1, 8, fixed, 256, options=options)[0]
    if name == "KG":
        # Stock code factorises an n × n matrix for each fantasy at each call. So both sides
        # get just two starts, with the candidate near the best observation and the fantasies' optima on it.
        starts = function.model.train_inputs[0][function.model.train_targets.argmax()].repeat(
            2, 1 + FANTASIES, 1
        )
        starts[:, 0] = (starts[:, 0] + 0.05 * torch.randn_like(starts[:, 0])).clamp(0, 1)
        options |= {"maxiter": 15, "batch_limit": 1}
        return optimize_acqf(function, BOUNDS, 1, 2, batch_initial_conditions=starts, options=options)[0]
    return optimize_acqf(function, BOUNDS, 1 + (name == "qLogEI"), 8, 256, options=options)[0]


def _step(name, rows, code):
    model, x, y = _problem(name, rows)
    if name == "qLogNEHVI":  # BoTorch builds an extension at first use.
        _acquisition(name, *_problem(name, 50))
    # Running out of memory should be an error here, and not the end of some other process.
    memory = int(0.85 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    context = adasap(min_size=0) if code == "ours" else nullcontext()
    with warnings.catch_warnings(record=True) as warned, clock() as timer, context as solves:
        try:
            pick = _optimised(name, _acquisition(name, model, x, y))
        except RuntimeError as error:
            if "allocate memory" not in str(error):
                raise
            return {"outcome": "out of memory"}
    reports = solves.reports if solves else []
    return {
        "step, s": timer.seconds,
        "columns solved": sum(report.columns for report in reports) or None,
        "abnormal ends": sum("ABNORMAL" in str(warning.message) for warning in warned),
        "pick": pick.tolist(),
    }


def _knowledge_gradient(model, pick, x, y):
    """By the rank-one update of the mean, over a cloud of points round the best observations."""
    best = x[y.argmax()]
    for spread in (0.1, 0.03, 0.01, 0.01):
        cloud = (best + spread * torch.randn(1500, 6, dtype=torch.float64)).clamp(0, 1)
        best = cloud[model.posterior(cloud).mean.argmax()]
    joint = model.posterior(torch.cat([pick, cloud]))
    deviation = model.posterior(pick, observation_noise=True).variance.sqrt()[0]
    slopes, means = joint.covariance_matrix[0] / deviation, joint.mean[:, 0]
    normal = torch.special.ndtri((torch.arange(2000, dtype=torch.float64) + 0.5) / 2000)
    return (means + normal[:, None] * slopes).amax(1).mean() - means.max()


@torch.no_grad()
def _judged(name, rows, picks):
    """The value of each pick by stock code's Cholesky, with samples that neither side has seen."""
    model, x, y = _problem(name, rows)
    if name == "qLogEI":
        function = acquisition.qLogExpectedImprovement(model, y.max(), sampler=_sobol(8192, 1))
    elif name == "qLogNEI":
        function = acquisition.qLogNoisyExpectedImprovement(
            model, x[y[:, 0].topk(300).indices], _sobol(8192, 1)
        )
    elif name == "qLogNEHVI":
        good = x[(y - 0.5).clamp(min=0).sum(1).topk(500).indices]
        function = qLogNoisyExpectedHypervolumeImprovement(
            model, [0.5, 0.5], good, _sobol(2048, 1), prune_baseline=True
        )
    elif name != "KG":
        function = _acquisition(name, model, x, y)
    values = []
    for pick in (torch.tensor(pick, dtype=torch.float64) for pick in picks):
        torch.manual_seed(1)
        values.append(float(_knowledge_gradient(model, pick, x, y) if name == "KG" else function(pick)))
    return {"values": values}


def steps(arguments):
    """From a fresh model to a pick. `--sets` chooses among the acquisition functions."""
    rows, table = arguments.rows or 10_000, Table()
    for name in arguments.sets or ("LogEI", "qLogEI", "qLogNEI", "qLogNEHVI", "mixed", "KG"):
        sides = {code: isolated(_step, name, rows, code) for code in ("ours", "stock")}
        picks = {code: side.pop("pick") for code, side in sides.items() if "pick" in side}
        values = dict(zip(picks, isolated(_judged, name, rows, list(picks.values()))["values"], strict=True))
        for code, side in sides.items():
            table.add(
                {"step": name, "code": code}
                | side
                | {"exact value": f"{values[code]:.4g}" if code in values else None}
            )


if __name__ == "__main__":
    run(__doc__, steps, needs_data=False)
