"""The coordinates in which a fit moves a model's parameters."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

Bounds = dict[str, tuple[float | Tensor | None, float | Tensor | None]]  # By parameter name.

_LARGEST_LOG = 80.0  # Keeps a wild trial step inside float32's range.


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten().cpu().double() for tensor in tensors])


class Coordinates:
    """One vector for all parameters, with the logarithm of each that has a positive lower bound.

    BoTorch leaves lengthscales and noise untransformed. They span decades, and a quasi-Newton method takes
    several times as many steps on the values as on their logarithms.
    """

    def __init__(self, parameters: dict[str, Tensor], bounds: Bounds) -> None:
        self._parameters = list(parameters.values())
        self._names = [name for name, tensor in parameters.items() for _ in range(tensor.numel())]

        def limits(side: int, default: float) -> Tensor:
            given = (bounds.get(name, (None, None))[side] for name in parameters)
            values = (
                v if isinstance(v, Tensor) else torch.tensor(default if v is None else v, dtype=torch.float64)
                for v in given
            )
            return _flat(v.expand(p.shape) for v, p in zip(values, self._parameters, strict=True))

        self._limits = lower, upper = limits(0, -math.inf), limits(1, math.inf)
        self._is_log = lower > 0
        self.lower, self.upper, self.position = (
            torch.where(self._is_log, values.log(), values)
            for values in (lower, upper, _flat(self._parameters).clamp(lower, upper))
        )

    def _values(self) -> Tensor:
        exponentials = self.position.clamp(max=_LARGEST_LOG).exp()
        return torch.where(self._is_log, exponentials, self.position).clamp(*self._limits)

    @torch.no_grad()
    def move_model(self) -> None:
        """Set the parameters to what `position` stands for."""
        parts = self._values().split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape).to(parameter.dtype))

    def gradient(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """From the gradients in the parameters to the one in `position`."""
        pairs = zip(gradients, self._parameters, strict=True)
        flat = _flat(torch.zeros_like(parameter) if own is None else own for own, parameter in pairs)
        return torch.where(self._is_log, flat * self._values(), flat)

    def steepest(self, gradient: Tensor) -> tuple[float, str]:
        """The largest slope that no bound blocks, and its parameter's name."""
        slopes = (self.position - (self.position - gradient).clamp(self.lower, self.upper)).abs()
        return float(slopes.max()), self._names[int(slopes.argmax())]
