"""About minus the Hessian of the objective, with no trace to estimate.

With A = K + D and w = A⁻¹y, the *average information* of Gilmour, Thompson and Cullis (1995) is
(Aᵢw)ᵀA⁻¹(Aⱼw) / 2, where Aᵢ is A's derivative in parameter i. Those of the mean m add mᵢᵀA⁻¹mⱼ.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..kernels._tangent import Tangent
from ..likelihood._parts import Parts
from ..likelihood._tangents import tangent_products
from ._coordinates import Coordinates
from ._objective import Problem, Reading

Tangents = Iterable[
    tuple[int, list[Tensor]]
]  # For some raw parameters, the derivatives of a problem's outputs.


class NoSecondDerivative(Exception):
    """Autograd cannot run some part of the model forwards."""


def _tangents(outputs: list[Tensor], coordinates: Coordinates) -> Iterator[tuple[int, list[Tensor]]]:
    """For each raw parameter that the `outputs` depend on, their derivatives in it.

    A backward pass is linear in its seeds, so its own backward pass runs forwards.
    """
    live = [output for output in outputs if output.requires_grad]
    if not live:
        return
    # Irregular, so that a parameter gets no zero by a symmetry.
    seeds = [torch.arange(1, t.numel() + 1).to(t).square().sin().view(t.shape).requires_grad_() for t in live]
    with torch.enable_grad():
        pulled = coordinates.gradient(live, seeds, create_graph=True)
        entries = {index: pulled[index] for index in pulled.nonzero().flatten().tolist()}
    for index, entry in entries.items():
        try:
            found = iter(torch.autograd.grad(entry, seeds, retain_graph=True, materialize_grads=True))
        except RuntimeError as error:
            raise NoSecondDerivative from error
        yield index, [next(found) if output.requires_grad else torch.zeros_like(output) for output in outputs]


def information(
    problem: Problem, parts: Parts, coordinates: Coordinates, rates: Tensor, known: Tangents | None
) -> tuple[Tensor, Tensor]:
    """Of one problem, and which coordinates move its matrix. `rates` lead from raw parameters to those.

    Autograd finds the tangents, unless they are `known`.
    """
    of_matrix: dict[int, Tangent] = {}
    of_mean: dict[int, Tensor] = {}
    for index, own in _tangents(problem.outputs, coordinates) if known is None else known:
        points, coefficients, *noise, targets = (tensor * float(rates[index]) for tensor in own)
        columns = points.any(0).nonzero().flatten().tolist()
        tangent = Tangent(columns, points[:, columns], coefficients, *noise)
        if tangent.moves_kernel or any(part.any() for part in noise):
            of_matrix[index] = tangent
        if targets.any():
            of_mean[index] = targets
    total = torch.zeros(len(rates), len(rates), dtype=torch.float64, device="cpu")
    first, second = (torch.tensor(list(own), dtype=torch.long, device="cpu") for own in (of_matrix, of_mean))
    for column, weights in enumerate(parts.weights.T if of_matrix or of_mean else ()):
        columns_of = [targets[:, column, None] for targets in of_mean.values()]
        if of_matrix:
            columns_of.insert(0, tangent_products(problem.system, list(of_matrix.values()), weights))
        gram, count = parts.gram(torch.cat(columns_of, dim=1)).cpu(), len(first)
        total[first[:, None], first] += gram[:count, :count] / 2
        total[second[:, None], second] += gram[count:, count:]
    return total, torch.zeros_like(coordinates.is_log).index_fill_(0, first, True)


@torch.enable_grad()
def task_terms(reading: Reading, outputs: list[Tensor], seeds: list[Tensor]) -> Tensor:
    """The likelihood's tangent in the task covariances, from its gradients `seeds` in the `outputs`.

    Factors of those covariances have directions that change nothing at first, and much at second order.
    The information misses them.
    """
    whole, pairs = (
        reading.hyperparameters,
        [pair for pair in zip(outputs, seeds, strict=True) if pair[0].requires_grad],
    )
    if not (reading.task_slots and whole.requires_grad):
        return reading.other_terms.new_zeros(())
    ends, given = zip(*pairs, strict=True)
    (slopes,) = torch.autograd.grad(ends, whole, given, retain_graph=True)
    return (slopes.double() * whole)[..., reading.task_slots].sum()


@torch.enable_grad()
def exact_curvature(terms: list[Tensor], coordinates: Coordinates, rates: Tensor, bends: Tensor) -> Tensor:
    """The positive part of minus the Hessian of cheap terms. The last two are `coordinates.derivatives`."""
    slope = coordinates.gradient(terms, create_graph=True)
    if not slope.any():
        return rates.new_zeros(len(rates), len(rates))
    hessian = torch.stack([coordinates.gradient([entry]) for entry in slope]) * rates * rates[:, None]
    hessian += (slope.detach() * bends).diag()
    values, vectors = torch.linalg.eigh(-hessian.nan_to_num(0.0, 0.0, 0.0))
    return vectors * values.clamp(min=0) @ vectors.T
