"""One solve on several GPUs or machines, with a checkpoint: python examples/many_devices.py [ROWS]

For a process on each GPU, launch it with torchrun in place of python.
"""

import os
import sys
import time
import warnings

import gpytorch
import matplotlib.pyplot as plt
import torch
import torch.distributed as dist

from gpytorch_adasap import ConvergenceWarning, adasap

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000

torch.manual_seed(0)  # Every process must make the same data.
x, test_x = torch.randn(rows, 8), torch.randn(1000, 8)
y = x.sin().sum(1) + 0.1 * torch.randn(rows)


class Waves(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.01))
        self.kernel = gpytorch.kernels.RBFKernel().initialize(lengthscale=2.5)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


group = None
if "RANK" in os.environ:  # torchrun started us.
    dist.init_process_group()
    group = dist.group.WORLD

where = {"devices": "all", "process_group": group, "checkpoint": "many_devices.npz", "seed": 0}

with torch.no_grad(), adasap(max_passes=3, **where) as cut_short, warnings.catch_warnings():
    warnings.simplefilter("ignore", ConvergenceWarning)
    Waves().eval()(test_x)

with torch.no_grad(), adasap(**where) as resumed:
    mean = Waves().eval()(test_x).mean

if group is None or dist.get_rank() == 0:
    first, second = cut_short.reports[0], resumed.reports[0]
    print(first, second, sep="\n")
    print(f"Test RMSE: {(mean - test_x.sin().sum(1)).square().mean().sqrt():.3f}")
    figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for report, before, label in ((first, 0, "cut short"), (second, first.passes, "resumed from the file")):
        passes, residuals = torch.tensor(report.history).T
        axis.semilogy(before + passes, residuals, "o-", label=label)
    axis.set(xlabel="passes", ylabel="relative residual")
    axis.legend()
    figure.savefig("many_devices.png", dpi=90)
    os.remove("many_devices.npz")
if group is not None:
    time.sleep(0.2)  # Under torch 2.4, a gloo group can hang if it ends straight after a collective.
    dist.destroy_process_group()
