"""Reads the kernels of BoTorch's mixed and multi-fidelity models, by name, so as not to import BoTorch."""

from collections.abc import Callable

from gpytorch.kernels import Kernel

from ._formula import CATEGORY, DECAY, DOT, POWER
from ._terms import NoFormula, Term, atom, per_column, product

Reader = Callable[[Kernel, tuple[int, ...]], list[Term]]  # Gives the terms of a kernel on some columns.


def botorch_terms(kernel: Kernel, columns: tuple[int, ...], read: Reader) -> list[Term]:
    """The terms of `kernel.forward`, for a class that BoTorch defines. `read` serves the kernels in it."""
    name = type(kernel).__name__
    if name == "CategoricalKernel":
        decays = 1 / (len(columns) * per_column(kernel, "lengthscale", columns))
        pairs = zip(columns, decays.expand(*decays.shape[:-1], len(columns)).split(1, -1), strict=True)
        return product(*(atom("category", CATEGORY, (column,), decay) for column, decay in pairs))
    if name == "DownsamplingKernel" and len(columns) == 1:
        return atom("downsampling", DOT, columns, kernel.offset, kernel.power)
    if name == "ExponentialDecayKernel" and len(columns) == 1:
        lengthscale = per_column(kernel, "lengthscale", columns)
        return atom("decay", DECAY, columns, lengthscale, kernel.power, kernel.offset)
    if name == "LinearTruncatedFidelityKernel" and set(kernel.fidelity_dims) < set(range(len(columns))):
        return _truncated_fidelity(kernel, columns, read)
    raise NoFormula(name)


def _truncated_fidelity(kernel: Kernel, columns: tuple[int, ...], read: Reader) -> list[Term]:
    """An unbiased kernel, plus a biased one that fades with each fidelity and with both together."""
    fidelities = tuple(columns[index] for index in kernel.fidelity_dims)
    others = tuple(column for index, column in enumerate(columns) if index not in kernel.fidelity_dims)
    terms = read(kernel.covar_module_unbiased, others)
    for group in dict.fromkeys([fidelities[:1], fidelities[-1:], fidelities]):
        fading = [atom("infidelity", DOT, (column,)) for column in group]
        biased = read(kernel.covar_module_biased, others)
        terms += product(biased, atom("fidelity", POWER, group, kernel.power), *fading)
    return terms
