"""The one synthetic problem that every check uses, and a clock for work that a GPU may still be doing."""

import time
from collections.abc import Callable

import gpytorch
import torch
from torch import Tensor

INPUTS, NOISE = 8, 0.1
_TIMED_SECONDS, _TIMED_ROWS = 0.05, [1 << power for power in range(11, 22)]


def problem(rows: int, dtype: torch.dtype) -> tuple[gpytorch.kernels.Kernel, Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(rows, INPUTS + 1, dtype=dtype, generator=generator).tensor_split([INPUTS], dim=1)
    base = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=INPUTS).initialize(lengthscale=3.0)
    return gpytorch.kernels.ScaleKernel(base).to(dtype), x, x.sin().sum(1) / 2 + NOISE**0.5 * noise[:, 0]


def seconds_of(work: Callable[[], Tensor]) -> float:
    """Of a second call, since the first may compile."""
    for _ in range(2):
        began = time.perf_counter()
        work().flatten()[0].item()
    return time.perf_counter() - began


def rate_of(prepare: Callable[[int], tuple[Callable[[], Tensor], float]]) -> str:
    """In billions a second. From some rows, `prepare` gives work and its amount. They grow until it lasts."""
    for rows in _TIMED_ROWS:
        work, amount = prepare(rows)
        if (seconds := seconds_of(work)) > _TIMED_SECONDS:
            break
    return f"{amount / seconds / 1e9:.4g}"
