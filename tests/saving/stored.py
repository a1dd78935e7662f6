"""The model behind `posterior_v1.npz`. Running this file writes that file, which must never be replaced."""

from pathlib import Path

import numpy as np
import torch
from reference import Model, matern

FILE = Path(__file__).with_name("posterior_v1.npz")


def stored_model():
    """Untuned. Its rows need no random numbers, so they are the same in every version."""
    x = torch.from_numpy(np.arange(1, 1201)[:, None] * np.sqrt([2, 3, 5]) % 1).float()
    wiggles = torch.from_numpy(np.arange(1200) ** 2 * 7**0.5 % 1 - 0.5).float()
    return Model(x, torch.sin(5 * x).sum(1) + wiggles, matern(1.5, ard_num_dims=3), noise=1.0)


def tuned(model):
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.5, 0.7, 0.9])
    model.covar_module.outputscale, model.likelihood.noise, model.mean_module.constant = 2.0, 0.08, 0.4
    return model


if __name__ == "__main__":
    from gpytorch_adasap import save_posterior

    with open(FILE, "xb") as file:
        save_posterior(tuned(stored_model()), file, seed=0, num_variance_samples=4)
