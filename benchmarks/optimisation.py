"""The paper's Bayesian optimisation task: parallel Thompson sampling of a Matérn-3/2 draw on [0, 1]⁸."""

import functools
import math
import statistics
from dataclasses import replace

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from comparison import SOLVERS
from harness import Table, clock, run, short_solves
from results import curve
from trial import shrunk

from gpytorch_adasap import adasap

LENGTHSCALES, NOISE, PASSES = (2.0, 3.0), 1e-6, 5
ROWS_A_PICK, BLOCKS = 250, 5  # The paper's.
METHODS = "our default", "ADASAP", "ADASAP-I", "SDD-1", "SDD-10", "SDD-100", "PCG"
CANDIDATES, STARTS = 2000, 2


def _objective(lengthscale, seed):
    """From 5,000 plain random features, which the sampler never sees."""
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(12, 5000, generator=generator, dtype=torch.float64)
    frequencies = normal[:8] / normal[8:11].square().mean(0).sqrt() / lengthscale
    phases = 2 * math.pi * torch.rand(5000, generator=generator, dtype=torch.float64)
    heights = normal[11] * (2 / 5000) ** 0.5
    return lambda x: torch.cat([(own @ frequencies + phases).cos() @ heights for own in x.split(2000)])


def _climbed(function, points, steps):
    """By Adam, within the cube, at a rate that falls to zero."""
    optimiser = torch.optim.Adam([points := points.clone().requires_grad_()], maximize=True)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.04 * (1 - step / steps)
        optimiser.zero_grad()
        function(points).sum().backward()
        optimiser.step()
        points.data.clamp_(0, 1)
    return points.detach()


def _picks(x, y, lengthscale, count):
    """The maximiser of each path, from its best candidates, which are uniform or near good points."""
    kernel = gpytorch.kernels.MaternKernel(1.5).double().initialize(lengthscale=lengthscale)
    noise, mean = torch.full_like(y, NOISE)[:, None], gpytorch.means.ZeroMean()
    model = SingleTaskGP(x, y[:, None], noise, covar_module=kernel, mean_module=mean, outcome_transform=None)
    paths = draw_matheron_paths(model.requires_grad_(False), torch.Size([count]))
    good = x[y.topk(CANDIDATES // 20).indices].repeat(10, 1)
    candidates = torch.cat([torch.rand_like(good), (good + 0.1 * torch.randn_like(good)).clamp(0, 1)])
    points = _climbed(paths, candidates[paths(candidates).topk(STARTS).indices], shrunk(25, 1))
    return points[torch.arange(count), paths(points).argmax(1)]


def _solver(method, rows):
    solver = SOLVERS[method]
    return solver if method in ("our default", "PCG") else replace(solver, block_size=rows // BLOCKS)


@functools.cache
def _task(lengthscale, seed, rows):
    """The observations, and a function for the share of the gap to the maximum that some points close.

    The gap starts at the best value of a random search with as many evaluations.
    """
    objective = _objective(lengthscale, seed)
    torch.manual_seed(1000 + seed)
    x = torch.rand(rows + rows // ROWS_A_PICK, 8, dtype=torch.float64)
    best = (values := objective(x)).topk(shrunk(64, 2))
    # The maximum is mostly on the cube's surface, where random points are not.
    starts = torch.cat([x[best.indices], x[best.indices].round()])
    gap = objective(_climbed(objective, starts, shrunk(500, 10))).max() - best.values[0]
    y = values + NOISE**0.5 * torch.randn_like(values)
    return x[:rows], y[:rows], lambda points: (objective(points) - best.values[0]) / gap


def _step(method, lengthscale, seed, rows):
    """Its seconds, and the share of the gap that each pick closes, from the best down."""
    x, y, closed = _task(lengthscale, seed, rows)
    options = {"solver": _solver(method, rows), "max_passes": shrunk(PASSES, 1), "seed": seed}
    with clock() as timer, adasap(min_size=0, progress=False, **options), short_solves():
        picks = _picks(x, y, lengthscale, rows // ROWS_A_PICK)
    return timer.seconds, closed(picks).sort(descending=True).values


def rows_of_methods(methods, lengthscales, rows, seeds):
    for lengthscale in lengthscales:
        for method in methods:
            steps = [_step(method, lengthscale, seed, rows) for seed in range(seeds)]
            closed = torch.stack([own for _, own in steps])
            row = {"lengthscale": lengthscale, "rows": rows, "picks": closed.shape[1], "method": method}
            row["time, s"] = statistics.mean(seconds for seconds, _ in steps)
            for name, shares in (("best pick", closed[:, 0]), ("median pick", closed.median(1).values)):
                row[name] = ", ".join(f"{share:.2f}" for share in shares)
            yield row | curve(closed=closed.mean(0))


def thompson_task(arguments):
    """One step, with a tenth of the paper's 250,000 rows and 1,000 picks, for two functions."""
    table = Table()
    for row in rows_of_methods(METHODS, LENGTHSCALES[: shrunk(2, 1)], arguments.rows or 25_000, shrunk(2, 1)):
        table.add(row)


if __name__ == "__main__":
    run(__doc__, thompson_task, needs_data=False)
