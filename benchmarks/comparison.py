"""The paper's comparison of solvers, with stock GPyTorch and SVGP beside them."""

import math
import time
from unittest.mock import patch

import gpytorch
import numpy as np
import plots
import torch
from exact import exact_posterior
from harness import Table, clock, run, short_solves
from problems import chosen, load

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.solvers import PCG, SDD, Adasap, _solve

SAMPLES, PASSES = 64, 20
RANKS = (300, 1000, 2000)
SOLVERS = {
    "our default": Adasap(),
    "ADASAP (paper)": Adasap.paper(),
    "ADASAP-I": Adasap.paper(preconditioner="identity"),
    **{f"SDD-{step}": SDD(step_size=step) for step in (1, 10, 100)},
    **{f"PCG, rank {rank}": PCG(rank=rank) for rank in (100, *RANKS)},
}


class OutOfTime(Exception):
    pass


def _operator(data, solver, **options):
    kernel = data.model().covar_module
    return AdasapLinearOperator.from_kernel(
        kernel, data.x, data.hyper["noise"], solver=solver, seed=0, **options
    )


@torch.no_grad()
def _curve(data, solver):
    """(passes, seconds, RMSE, NLL) after each pass, from the mean and 64 pathwise samples solved together."""
    system = _operator(data, solver, max_passes=PASSES)._systems()[1][0]
    function, rng, noise = system.function, np.random.default_rng(0), data.hyper["noise"]
    test, _ = function.embed(data.x_test, _operator(data, solver)._kernel.hyperparameters, system.origin)
    prior = system.prior_draws(SAMPLES, rng)
    observed = prior(system.points) + noise**0.5 * torch.from_numpy(
        rng.standard_normal((len(data.x), SAMPLES))
    )
    rhs, at_test = torch.cat([data.y[:, None], observed], dim=1), prior(test)
    curve, began = [], time.perf_counter()

    def record(_, passes, residual, weights):
        nonlocal began
        with clock() as pause:
            whole = weights().collect(rhs.device) * _solve.column_scales(rhs)
            predicted = system.products().multiply(system.coefficients, test, system.points, whole)
            mean, variance = predicted[:, 0], (at_test - predicted[:, 1:]).square().mean(1) + noise
            scores = (data.rmse(mean), data.nll(mean, variance)) if residual < 1e3 else (math.nan, math.nan)
        began += pause.seconds
        curve.append((passes, time.perf_counter() - began, *scores))

    with short_solves(), patch.object(_solve._BarAndCheckpoint, "sweep", record):
        solution = system.solve(rhs, "solve")
    return np.array(curve), solution.singular or math.isnan(curve[-1][2])


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, points, kernel):
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution, False))
        self.kernel = kernel.requires_grad_(False)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


@torch.enable_grad()
def _svgp(data, seconds):
    """1,024 fixed inducing points. Natural-gradient steps of 1 / t average the batches."""
    exact, began = data.model(), time.perf_counter()
    model = Variational(data.x[:1024].clone(), exact.covar_module)
    elbo = gpytorch.mlls.VariationalELBO(exact.likelihood, model, num_data=len(data.x))
    step, batches = 0, torch.arange(len(data.x)).split(1024)
    while step == 0 or time.perf_counter() - began < seconds:
        rows, step = batches[step % len(batches)], step + 1
        optimiser = gpytorch.optim.NGD(model.variational_parameters(), num_data=len(data.x), lr=1 / step)
        optimiser.zero_grad()
        (-elbo(model(data.x[rows]), data.y[rows])).backward()
        optimiser.step()
    prediction = model.eval()(data.x_test)
    return prediction.mean, prediction.variance


def _stock(data, family):
    with gpytorch.settings.fast_pred_var():
        prediction = data.model(family)(data.x_test)
        return prediction.mean, prediction.variance


@torch.no_grad()
def paper_table(arguments):
    """Test RMSE and NLL after at most 20 passes. Stock CG and KeOps use `fast_pred_var`."""
    sets = chosen(arguments, "protein", "kin40k", "malonaldehyde")
    (figure, axes), table = plots.grid(len(sets), 4), Table()
    for name, row in zip(sets, axes, strict=True):
        data = load(arguments.data, name, arguments.rows or 8000, 1000)
        curves = {label: _curve(data, solver) for label, solver in SOLVERS.items()}
        # The best rank is the quickest of those that come within 1% of the best RMSE.
        ends = {rank: curves[f"PCG, rank {rank}"][0][-1] for rank in RANKS}
        least = min(end[2] for end in ends.values())
        best = min(RANKS, key=lambda rank: (ends[rank][2] > 1.01 * least, ends[rank][1]))
        curves["PCG, best rank"] = curves[f"PCG, rank {best}"]
        for label, (curve, diverged) in curves.items():
            if label not in [f"PCG, rank {rank}" for rank in RANKS]:
                scores = dict(zip(("passes", "seconds", "RMSE", "NLL"), curve[-1].tolist(), strict=True))
                scores |= {"RMSE": "diverged", "NLL": "diverged"} if diverged else {}
                table.add(
                    {"data": name, "method": label.replace("best rank", f"best rank ({best})")} | scores
                )
                for axis, (across, up) in zip(row, [(0, 2), (1, 2), (0, 3), (1, 3)], strict=True):
                    axis.plot(curve[:, across], curve[:, up] * (math.nan if diverged else 1), label=label)
                    axis.set(
                        xlabel=["passes", "seconds"][across], ylabel=f"{name}: {['RMSE', 'NLL'][up - 2]}"
                    )
                    axis.set(xscale="log" if across else "linear", yscale="log" if up == 2 else "linear")
        peers = {
            "Cholesky, float64": (exact_posterior,),
            "stock CG": (_stock, gpytorch.kernels),
            "SVGP at equal time": (_svgp, curves["our default"][0][-1, 1]),
        }
        if name == sets[0]:  # Minutes a data set, on a CPU.
            peers["stock KeOps"] = (_stock, gpytorch.kernels.keops)
        for label, (peer, *settings) in peers.items():
            with clock() as timer:
                mean, variance = peer(data, *settings)
            scores = {"RMSE": data.rmse(mean), "NLL": data.nll(mean, variance + data.hyper["noise"])}
            table.add({"data": name, "method": label, "passes": "-", "seconds": timer.seconds} | scores)
    plots.save(figure, arguments.results / "paper_curves.png")


def _race(data, solver, limit):
    """(seconds, residual) after each pass, until the tolerance or the time limit."""
    trace, began = [], time.perf_counter()

    def record(_, passes, residual, weights):
        trace.append((time.perf_counter() - began, residual))
        if trace[-1][0] > limit or residual > 1e4:
            raise OutOfTime

    try:
        with short_solves(), patch.object(_solve._BarAndCheckpoint, "sweep", record):
            _operator(data, solver).solve(data.y)
    except OutOfTime:
        return np.array(trace), math.inf
    return np.array(trace), time.perf_counter() - began


@torch.no_grad()
def time_to_tolerance(arguments):
    """One column, up to 40,000 rows. A rival stops with the pass that takes it past 1.25 times our time."""
    sets = chosen(arguments, "kin40k", "protein", "satellite")
    (figure, axes), table = plots.grid(1, len(sets)), Table()
    for name, axis in zip(sets, axes[0], strict=True):
        data = load(arguments.data, name, arguments.rows or 40_000)
        trace, ours = _race(data, Adasap(), math.inf)
        axis.semilogy(*trace.T, label="our default")
        row = {"data": name, "rows": len(data.x), "ours, s": ours}
        for family in ("PCG", "SDD"):
            races = {
                label: _race(data, solver, 1.25 * ours)
                for label, solver in SOLVERS.items()
                if family in label
            }
            label = min(races, key=lambda key: (races[key][1], races[key][0][-1, 1]))
            trace, seconds = races[label]
            axis.semilogy(*trace.T, label=f"best {family}")
            row[f"best {family}"] = f"{label}: " + (
                f"{seconds:.1f} s" if seconds < math.inf else f"stopped at {trace[-1, 1]:.0e}"
            )
        axis.axhline(1e-3, color="grey", linestyle=":")
        axis.set(title=name, xlabel="seconds", ylabel="relative residual", ylim=(3e-4, 10))
        table.add(row)
    plots.save(figure, arguments.results / "time_to_tolerance.png")


if __name__ == "__main__":
    run(__doc__, paper_table, time_to_tolerance)
