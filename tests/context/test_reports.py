import pickle
from pathlib import Path

import gpytorch
import pytest
import torch
from reference import Model, data, matern

from gpytorch_adasap import AdasapLinearOperator, ConvergenceWarning, Run, SolveReport, adasap, solvers


def train(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    mll(model(*model.train_inputs), model.train_targets).backward()


def test_reports_say_what_each_solve_was_for():
    model, test = Model(*data(1100), matern(lengthscale=0.05)), torch.rand(4, 3).double()
    with adasap(min_size=0) as run:
        prediction = model(test)
    actions = [
        (lambda: prediction.mean, "mean", 1),
        (lambda: prediction.variance, "variances", 8),
        (lambda: prediction.sample(torch.Size([3])), "samples", 3),
        (lambda: prediction.covariance_matrix, "covariance", 4),
    ]
    for action, purpose, columns in actions:
        action()
        assert {(r.purpose, r.rows, r.columns) for r in run.reports} == {(purpose, 1100, columns)}
        run.reports.clear()
    with adasap(min_size=0, exact_variances=True) as run:
        assert (model.train().eval()(test).variance > 0).all()
        train(model)
    assert list(dict.fromkeys(report.purpose for report in run.reports)) == [
        "mean",
        "variances",
        "likelihood",
    ]


@pytest.mark.parametrize("solver", [None, solvers.PCG(), solvers.SDD(step_size=1.0, block_size=20)])
@pytest.mark.parametrize(
    ("kernel", "backend"), [(matern(), "numba"), (gpytorch.kernels.PiecewisePolynomialKernel(), "torch")]
)
def test_reports_name_the_solver_and_the_back_end(kernel, backend, solver):
    operator = AdasapLinearOperator.from_kernel(
        kernel, torch.rand(100, 2), 2.0, solver=solver, devices=["cpu"] * 2
    )
    operator.solve(torch.randn(100, 2)).sum().backward()
    name = type(solver).__name__ if solver else "Adasap"
    found = [(report.purpose, report.solver, report.backend) for report in operator.reports]
    assert found == [("solve", name, backend), ("gradient", name, backend)]
    assert str(operator.reports[0]).endswith(f"s (solve, 100 x 2, {name} on {backend})")


def test_the_summary_adds_up_each_kind_of_solve():
    kind = {"rows": 12_000, "solver": "Adasap", "backend": "numba"}
    reports = [
        SolveReport(9, 8e-4, True, 1.5, (), columns=1, purpose="mean", **kind),
        SolveReport(10, 9e-4, True, 4.0, (), columns=128, purpose="variances", **kind),
        SolveReport(4.5, 2e-2, False, 0.25, (), columns=2, purpose="mean", **kind),
    ]
    assert str(Run(reports, logdet_seconds=2.0)).splitlines() == [
        "3 solves in 5.75 s, 1 not converged",
        "purpose    solver  back end    rows  solves  columns  passes  seconds  residual",
        "mean       Adasap  numba     12,000       2        3    13.5     1.75   2.0e-02",
        "variances  Adasap  numba     12,000       1      128    10.0     4.00   9.0e-04",
        "Log-determinants took another 2.00 s.",
    ]
    assert repr(Run(reports[:1])) == "<Run: 1 solve in 1.50 s, all converged>" and str(Run()) == "no solves"


def test_a_run_records_the_work_of_nested_contexts_and_pickles_with_it():
    model = Model(*data(300))
    with adasap(min_size=0) as outer:
        with adasap() as inner:
            train(model)
        with adasap(max_passes=1), pytest.warns(ConvergenceWarning):
            model.eval()(torch.rand(2, 3).double())
    assert type(outer) is Run and outer.logdet_seconds == inner.logdet_seconds > 0
    assert outer.reports[:1] == inner.reports and "2 solves" in str(outer) and "1 not converged" in str(outer)
    assert str(pickle.loads(pickle.dumps(outer))) == str(outer)


def test_reports_of_earlier_releases_can_be_built_and_loaded():
    report = SolveReport(3.0, 1e-4, True, 0.5, ((1.0, 0.1),))
    assert str(report) == "converged: residual 1.0e-04 after 3 passes, 0.50 s"
    # [report, solvers.Adasap(rank=7), run], as version 0.1.2 pickled them.
    stored = pickle.loads(Path(__file__).with_name("stored_by_0.1.2.pickle").read_bytes())
    assert stored[0] == report and stored[1] == solvers.Adasap(rank=7) and stored[2].reports == []
