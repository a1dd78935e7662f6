"""Thompson sampling and qLogNEI in BoTorch: python examples/optimisation.py [ROWS [ROUNDS]]"""

import sys

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann

from gpytorch_adasap import adasap

rows, rounds = [*map(int, sys.argv[1:]), *(20_000, 3)[len(sys.argv) - 1 :]]
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

objective = Hartmann(dim=6, negate=True, noise_std=0.05)
x = torch.rand(rows, 6)
y = objective(x)[:, None]
model = SingleTaskGP(x, y)
model.covar_module.lengthscale, model.likelihood.noise = 0.35, 0.02


def thompson(model, x, y):
    candidates = (x[y[:, 0].topk(20).indices].repeat(500, 1) + 0.05 * torch.randn(10_000, 6)).clamp(0, 1)
    with torch.no_grad():
        return MaxPosteriorSampling(model, replacement=False)(candidates, num_samples=8)


def log_nei(model, x, y):
    baseline, sampler = x[y[:, 0].topk(50).indices], SobolQMCNormalSampler(torch.Size([64]))
    improvement = qLogNoisyExpectedImprovement(model, baseline, sampler, prune_baseline=False)
    options = {"sample_around_best": True, "maxiter": 40}
    return optimize_acqf(improvement, objective.bounds, q=2, num_restarts=4, raw_samples=64, options=options)[
        0
    ]


picks = []
with adasap() as run:
    for choose in [thompson] * rounds + [log_nei] * rounds:
        new_x = choose(model, x, y)
        new_y = objective(new_x)[:, None]
        model = model.condition_on_observations(new_x, new_y)
        x, y = torch.cat([x, new_x]), torch.cat([y, new_y])
        picks.append(objective(new_x, noise=False))
print(run)
start = objective(x[:rows], noise=False).max()
print(
    f"The maximum is 3.322. The random points reached {start:.3f}, and the picks {torch.cat(picks).max():.3f}"
)

figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
for number, values in enumerate(picks):
    label = {0: "Thompson sampling", rounds: "qLogNEI"}.get(number)
    axis.scatter([number + 1] * len(values), values, color=f"C{number // rounds}", label=label)
axis.axhline(3.322, color="k", linestyle=":", label="the maximum")
axis.axhline(start, color="grey", label=f"best of {rows:,} random points")
axis.set(xlabel="round", ylabel="value without noise")
axis.legend()
figure.savefig("optimisation.png", dpi=90)
