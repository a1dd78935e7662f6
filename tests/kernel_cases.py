"""Kernels of every kind, by the back end that serves them on a CPU."""

import torch
from gpytorch import kernels
from reference import matern, rbf

from gpytorch_adasap.kernels._describe import describe
from gpytorch_adasap.kernels._formula import Factor

CPU = torch.device("cpu")


class Doubled(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


COMPILED = {
    "rbf": lambda: rbf(ard_num_dims=4),
    "matern12": lambda: matern(0.5),
    "matern32": lambda: matern(1.5, ard_num_dims=2, active_dims=[3, 1]),
    "matern52": lambda: kernels.MaternKernel(2.5, active_dims=[2]),
    "sum": lambda: rbf(active_dims=[0, 1]) + matern(1.5, active_dims=[2]) + kernels.ConstantKernel(),
    "product": lambda: kernels.ScaleKernel((rbf() + matern(active_dims=[1])) * matern(0.5, active_dims=[3])),
    "periodic": lambda: kernels.PeriodicKernel(ard_num_dims=2, active_dims=[1, 2]) * rbf(),
    "linear": lambda: kernels.LinearKernel(active_dims=[0, 3]) * rbf() + kernels.LinearKernel(),
    "rq": lambda: kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=4)),
    "mixture": lambda: kernels.SpectralMixtureKernel(num_mixtures=3, ard_num_dims=4),
    "polynomial": lambda: kernels.PolynomialKernel(2) + rbf(active_dims=[1]),
    "shapes": lambda: (
        kernels.RQKernel(active_dims=[1]) * kernels.SpectralMixtureKernel(2, active_dims=[0])
        + kernels.RQKernel()
    ),
}
TILED = {
    "subclass": lambda: kernels.ScaleKernel(Doubled(active_dims=[3, 0])),
    "root": lambda: kernels.PolynomialKernel(1.5) + rbf(active_dims=[1]),
}
ALL = COMPILED | TILED


def scrambled(name):
    kernel = ALL[name]().double()
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return kernel


def embedded(kernel, x):
    function, x, hyperparameters = describe(kernel(x))
    return function, *function.embed(x, hyperparameters.detach(), x.mean(0))


def formula_of(*terms):
    """From lists of (profile, columns, size of its shape): a formula, and random coefficients for it."""
    formula, column, place = [], 0, len(terms)
    for term in terms:
        formula.append(())
        for profile, width, size in term:
            formula[-1] += (Factor(profile, column, column + width, place, place + size),)
            column, place = column + width, place + size
    return tuple(formula), 0.3 + torch.rand(place).double()


EVERY_PROFILE = (
    [(0, 2, 0), (1, 1, 0), (6, 1, 1)],
    [(2, 3, 0)],
    [(3, 2, 0), (4, 2, 0), (7, 1, 6)],
    [(5, 2, 1), (8, 2, 1), (9, 1, 2)],
)
