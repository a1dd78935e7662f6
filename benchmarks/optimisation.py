"""The paper's Bayesian optimisation task, scaled down: parallel Thompson sampling on [0, 1]⁸."""

import math
import statistics

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from comparison import SOLVERS
from harness import Table, run, short_solves

from gpytorch_adasap import adasap

SEEDS, ROUNDS, BATCH, PASSES, NOISE = 3, 2, 16, 5, 1e-6
CANDIDATES, STARTS, ASCENT_STEPS = 2000, 3, 25


def _objective(lengthscale, seed):
    """A Matérn-3/2 draw from 5,000 plain random features, which the sampler never sees."""
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(12, 5000, generator=generator, dtype=torch.float64)
    frequencies = normal[:8] / normal[8:11].square().mean(0).sqrt() / lengthscale
    phases = 2 * math.pi * torch.rand(5000, generator=generator, dtype=torch.float64)
    return lambda x: (x @ frequencies + phases).cos() @ normal[11] * (2 / 5000) ** 0.5


def _thompson_batch(x, y, lengthscale):
    """The maximiser of each path, by Adam from its best candidates, uniform or near good points."""
    kernel = gpytorch.kernels.MaternKernel(1.5).double().initialize(lengthscale=lengthscale)
    noise, mean = torch.full_like(y, NOISE)[:, None], gpytorch.means.ZeroMean()
    model = SingleTaskGP(x, y[:, None], noise, covar_module=kernel, mean_module=mean, outcome_transform=None)
    paths = draw_matheron_paths(model, torch.Size([BATCH]))
    good = x[y.topk(CANDIDATES // 20).indices].repeat(10, 1)
    candidates = torch.cat([torch.rand_like(good), (good + 0.1 * torch.randn_like(good)).clamp(0, 1)])
    with torch.no_grad():
        points = candidates[paths(candidates).topk(STARTS).indices].requires_grad_()
    optimiser = torch.optim.Adam([points], lr=0.02, maximize=True)
    for _ in range(ASCENT_STEPS):
        optimiser.zero_grad()
        paths(points).sum().backward()
        optimiser.step()
        points.data.clamp_(0, 1)
    return points.detach()[torch.arange(BATCH), paths(points).argmax(1)]


def _best_found(lengthscale, seed, rows, solver):
    objective = _objective(lengthscale, seed)
    torch.manual_seed(1000 + seed)
    x = torch.rand(rows, 8, dtype=torch.float64)
    y = objective(x) + NOISE**0.5 * torch.randn(rows)
    for _ in range(ROUNDS):
        with adasap(solver=solver, min_size=0, max_passes=PASSES), short_solves():
            new = _thompson_batch(x, y, lengthscale) if solver else torch.rand(BATCH, 8, dtype=torch.float64)
        x, y = torch.cat([x, new]), torch.cat([y, objective(new) + NOISE**0.5 * torch.randn(BATCH)])
    return y.max().item()


def thompson_task(arguments):
    """The best value found, less random search's, in prior standard deviations: mean and range over seeds."""
    rows, table = arguments.rows or 2000, Table()
    solvers = {
        label: solver for label, solver in SOLVERS.items() if "PCG" not in label or label.endswith(" 100")
    }
    random = {scale: [_best_found(scale, seed, rows, None) for seed in range(SEEDS)] for scale in (2.0, 3.0)}
    for label, solver in solvers.items():
        if hasattr(solver, "block_size") and label != "our default":  # The paper's blocks for this task.
            solver = type(solver)(**vars(solver) | {"block_size": rows // 5})
        row = {"solver": label}
        for scale, baselines in random.items():
            gains = [_best_found(scale, seed, rows, solver) - best for seed, best in enumerate(baselines)]
            row[f"lengthscale {scale:g}"] = (
                f"{statistics.mean(gains):.3f} ({min(gains):.2f} to {max(gains):.2f})"
            )
        table.add(row)


if __name__ == "__main__":
    run(__doc__, thompson_task, needs_data=False)
