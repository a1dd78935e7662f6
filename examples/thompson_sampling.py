"""Thompson sampling on 20,000 observations. It is plain BoTorch but for the line `with adasap():`."""

import sys

import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann

from gpytorch_adasap import adasap

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
torch.manual_seed(0)
objective = Hartmann(negate=True, noise_std=0.05)
x = torch.rand(rows, 6, dtype=torch.float64)
y = objective(x)[:, None]
model = SingleTaskGP(x, y)
model.covar_module.lengthscale, model.likelihood.noise = 0.35, 0.02
print(f"Best of the random points: {objective(x, noise=False).max():.3f}. The maximum is 3.322.")

with adasap():
    for step in range(3):
        candidates = (x[y.argmax()] + 0.1 / (step + 1) * torch.randn(rows, 6)).clamp(0, 1)
        with torch.no_grad():
            new_x = MaxPosteriorSampling(model, replacement=False)(candidates, num_samples=8)
        new_y = objective(new_x)[:, None]
        model = model.condition_on_observations(new_x, new_y)
        x, y = torch.cat([x, new_x]), torch.cat([y, new_y])
        print(f"Best of step {step + 1}: {objective(new_x, noise=False).max():.3f}")
