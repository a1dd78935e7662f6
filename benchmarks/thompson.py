"""Thompson sampling with BoTorch, in float64, on a smooth function of six inputs."""

import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.test_functions import Hartmann
from harness import Table, clock, isolated, run, thrice

from gpytorch_adasap import adasap


def _observations(rows):
    x = torch.rand(rows, 6, dtype=torch.float64)
    return x, Hartmann(negate=True, noise_std=0.05)(x)[:, None]


def _model(rows):
    torch.manual_seed(0)
    model = SingleTaskGP(*_observations(rows))
    model.covar_module.lengthscale, model.likelihood.noise = 0.35, 0.02
    return model.eval()


@torch.no_grad()
def _step(rows, candidates, code):
    model, x = _model(rows), torch.rand(candidates, 6, dtype=torch.float64)
    with clock() as timer, adasap(min_size=0 if code == "ours" else 10**12):
        if code == "stock draw_matheron_paths":
            chosen = x[draw_matheron_paths(model, torch.Size([8]))(x).argmax(-1)]
        else:
            chosen = MaxPosteriorSampling(model, replacement=False)(x, num_samples=8)
    return {"step, s": timer.seconds, "mean value chosen": Hartmann(negate=True)(chosen).mean().item()}


def steps(arguments):
    """One step with 8 samples."""
    table = Table()
    codes = ("ours", "stock MaxPosteriorSampling", "stock draw_matheron_paths")
    rows = arguments.rows or 10_000
    for case in ((3 * rows, 6 * rows, "ours"), *((rows, rows, code) for code in codes)):
        table.add(
            dict(zip(("observations", "candidates", "code"), case, strict=True))
            | (thrice if case[2] == "ours" else isolated)(_step, *case)
        )


if __name__ == "__main__":
    run(__doc__, steps, needs_data=False)
