"""Runs the judge in `differential/` on a few draws and on the large problems, and shows that it can fail."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from differential import large
from differential.programs import ACCEPTED, NEAR_LINEAR_SEEDS, Program
from differential.references import Hyperparameters, cholesky

from gpytorch_adasap.likelihood import _terms
from gpytorch_adasap.sites import _calibration
from gpytorch_adasap.system import _tolerances

SERIES, _, DESIGN, *_ = large.PROBLEMS
HARD_SEEDS = (
    *(73, 580),  # Variances of few rows, which must be exact.
    *(
        252,
        393,
        pytest.param(1924, marks=pytest.mark.slow),
    ),  # Too few digits in a mean, a likelihood and a kernel, which must warn.
    219,  # Variances to which all rows matter, and a few precise ones most.
    *(160, 1126),  # Variances between clusters, where a term of one input lets single far rows tell much.
    687,  # A variance that is known to be unsure, even from the most sites.
    *(1506, 1528),  # Variances beside rows, unlike any that were checked, which more sites still shrink.
    1382,  # A step of Adam after which float32 loses the global noise.
    1525,  # A posterior so narrow that it lies in the far tail of a smooth spectrum.
    10_109,  # A split product's error, smooth under an offset that the mean leaves out.
    10_115,  # Variances in a region unlike the rest.
    10_150,  # Second derivatives through GPyTorch's own distances among few rows.
)


@pytest.mark.parametrize("seed", [*range(7), *HARD_SEEDS, *range(NEAR_LINEAR_SEEDS, NEAR_LINEAR_SEEDS + 5)])
def test_a_random_program_is_right_or_warned_of_or_refused(seed):
    program = Program(seed)
    outcome, detail = program.run()
    assert outcome in ACCEPTED, f"{detail}\n{program}"


@pytest.mark.parametrize("judge", [large.judge_predictions, large.judge_training])
@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(own, marks=[pytest.mark.slow] * (own is DESIGN or own is SERIES), id=own.name)
        for own in large.PROBLEMS
    ],
)
def test_a_large_problem_is_right_at_the_default_settings(problem, judge):
    judge(problem)


@pytest.mark.parametrize(
    "problem",
    [
        replace(SERIES, inputs=lambda rng: rng.rand(700, 1)),
        replace(DESIGN, inputs=lambda rng: np.indices([4, 5, 6]).reshape(3, -1).T / 6),
    ],
    ids=["kalman", "kronecker"],
)
def test_the_references_of_large_problems_agree_with_cholesky(problem):
    expected = cholesky(problem.model().covar_module, *problem.data(), problem.hyper.noise)
    for found, exact in zip(problem.answer(), expected, strict=True):
        assert np.allclose(found, exact, rtol=1e-4, atol=1e-5)


_TIMES = np.arange(60_000)[:, None] / 60_000
_LOUD = np.where(np.abs(_TIMES[:, 0] - 0.505) < 0.005, 30.0, 0.01)
RARE_REGIONS = {
    "gap": (_TIMES + 0.05 * (_TIMES > 0.5), Hyperparameters(1.0, 0.05, 1e-4), 0.55),
    "noisy stretch": (_TIMES, Hyperparameters(1.0, 0.01, _LOUD), 0.51),
}


@pytest.mark.parametrize("name", RARE_REGIONS)
def test_variances_in_a_rare_region(name):
    x, hyper, end = RARE_REGIONS[name]
    problem = replace(SERIES, inputs=lambda rng: x, hyper=hyper)
    large.judge_predictions(problem, torch.linspace(0.5, end, 24).double()[:, None])


def _without_the_calibration(monkeypatch):
    original = _calibration.Calibration.__call__

    def uncorrected(calibration, features):
        return original(calibration, features)._replace(logarithms=features[:, 0])

    monkeypatch.setattr(_calibration.Calibration, "__call__", uncorrected)


def _with_a_loose_mean(monkeypatch):
    original = _tolerances._for_predictions

    def loosened(system, rhs, row_slack, cell_slack):
        if (row_slack, cell_slack) != (1, 1):
            return original(system, rhs, row_slack, cell_slack)
        return 30 * original(system, rhs, 1, 1)[0], original(system, rhs, 30, 30)[1]

    monkeypatch.setattr(_tolerances, "_for_predictions", loosened)


def _with_a_scaled_logdet_gradient(monkeypatch):
    original = _terms.quadratic_forms

    def scaled(system, vectors, rhs):
        forms = original(system, vectors, rhs)
        return torch.cat([forms[: rhs.shape[1]], 0.9 * forms[rhs.shape[1] :]])

    monkeypatch.setattr(_terms, "quadratic_forms", scaled)


@pytest.mark.parametrize(
    ("spoil", "calls", "complaint"),
    [
        (_without_the_calibration, {"predict"}, "variance"),
        (_with_a_loose_mean, {"predict"}, "mean"),
        (_with_a_scaled_logdet_gradient, {"train", "optimise"}, "slope"),
    ],
)
def test_the_judge_fails_a_spoilt_package(spoil, calls, complaint, monkeypatch):
    """Within the same draws that pass above."""
    spoil(monkeypatch)
    relevant = (seed for seed in range(30) if calls & set(Program(seed).calls))
    outcomes = (Program(seed).run() for seed in relevant)
    assert any(outcome == "wrong" and complaint in detail for outcome, detail in outcomes)
