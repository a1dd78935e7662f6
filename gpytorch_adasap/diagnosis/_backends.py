"""Holds a back end's solve and gradient against Cholesky, and times its product."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..backends._choice import BackendName
from ..operator import AdasapLinearOperator
from ._problems import NOISE, problem, rate_of

_ROWS, _LARGEST_ERROR = 1500, 1e-4


def _error(backend: BackendName, devices: list[torch.device]) -> float:
    """The larger relative error of a solve and of a gradient."""
    kernel, x, y = problem(_ROWS, torch.float64)
    operator = AdasapLinearOperator.from_kernel(
        kernel, x, NOISE, tolerance=1e-7, backend=backend, devices=devices
    )
    factor = torch.linalg.cholesky(kernel(x).to_dense() + NOISE * torch.eye(_ROWS))
    found, exact = operator.solve(y), torch.cholesky_solve(y[:, None], factor)[:, 0]
    slopes = [
        torch.cat([part.flatten() for part in torch.autograd.grad(y @ weights, list(kernel.parameters()))])
        for weights in (found, exact)
    ]
    if (used := operator.reports[0].backend) != backend:
        raise RuntimeError(f"{used} stood in for it")
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in ((found, exact), slopes)]).max().detach())


def backend_lines(backend: BackendName, devices: list[torch.device]) -> Iterator[str]:
    if not (error := _error(backend, devices)) < _LARGEST_ERROR:
        raise RuntimeError(f"its results differ from Cholesky's by {error:.1e}")

    def product(rows: int) -> tuple[Callable[[], Tensor], float]:
        kernel, x, y = (part.to(devices[0]) for part in problem(rows, torch.float32))
        operator = AdasapLinearOperator.from_kernel(kernel, x, NOISE, backend=backend, devices=devices)
        return torch.no_grad()(lambda: operator @ y), rows**2

    yield f"right to {error:.0e}, {rate_of(product)} billion entries a second"
