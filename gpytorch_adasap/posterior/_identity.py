"""Recognises a training problem that another processor, device or dtype has rounded differently."""

import torch
from torch import Tensor

from ..kernels._function import centre
from ..support._devices import widened
from ..support._rows import spread_rows
from ..system._batch import distinct_shape, indices
from ._batch import TrainingData

# Of a column's range: what a network's rounding may change. It is far more than any one operation's.
_SHARE = {torch.float32: 3e-5, torch.float64: 1e-10}
_STEPS = 4  # Of a dtype's resolution, for values whose offset dwarfs their range.
_SUMMED_ROWS, _CHUNK = 8, 1 << 15


def _columns_agree(a: Tensor, b: Tensor, sizes: Tensor, rounding: torch.dtype) -> Tensor:
    lowest, highest = a.aminmax(dim=-2, keepdim=True)
    largest = sizes.abs().amax(-2, keepdim=True)
    return (a - b).abs() <= _SHARE[rounding] * (highest - lowest) + _STEPS * torch.finfo(
        rounding
    ).eps * largest


def difference(saved: TrainingData, found: TrainingData, rounding: torch.dtype) -> str | None:
    """What first differs by more than `rounding` explains."""
    pairs = {name: (getattr(saved, name), getattr(found, name)) for name in TrainingData._fields[1:]}

    def tables(name: str) -> tuple[Tensor, Tensor]:
        return widened(pairs[name][0]), widened(pairs[name][1])

    def agree(name: str) -> Tensor:
        a, b = tables(name)
        if name == "x":
            return _columns_agree(a, b, a, rounding)
        if name == "targets":
            return _columns_agree(a[..., None], b[..., None], saved.magnitudes[..., None], rounding)
        sizes = a.abs()
        if name == "hyperparameters" and (slots := list(found.function.task_slots)):
            sizes[..., slots] = sizes[..., slots].amax(-1, keepdim=True)  # Their sums may cancel.
        return (a - b).abs() <= _SHARE[rounding] * sizes

    subjects = {"x": "training inputs", "hyperparameters": "kernel", "noise": "noise"}
    for name, subject in (subjects | {"targets": "training targets or prior mean"}).items():
        if pairs[name][0].shape != pairs[name][1].shape or not agree(name).all():
            return subject
    return None


@torch.no_grad()
def kernel_sums(data: TrainingData) -> Tensor:
    """For each system, sums over a few whole rows of K. They tell kernels of equal hyperparameters apart."""
    function, sums = data.function, []
    rows = torch.from_numpy(spread_rows(data.x.shape[-2], _SUMMED_ROWS))
    for index in indices(distinct_shape(data.x, data.hyperparameters, batch_dims=data.x.dim() - 2)):
        x = data.x[index]
        points, coefficients = function.embed(x, data.hyperparameters[index], centre(x))
        blocks = (function.evaluate(coefficients, points[rows], part) for part in points.split(_CHUNK))
        sums.append(torch.stack([block.abs().sum(1) for block in blocks]).sum(0))
    return torch.stack(sums).cpu()
