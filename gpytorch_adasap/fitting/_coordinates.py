"""The coordinates in which a fit moves a model's parameters."""

import copy
import math
from collections.abc import Iterable, Sequence

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

Bounds = dict[str, tuple[float | Tensor | None, float | Tensor | None]]  # On raw values, by parameter name.

_RANGE = 1e-30, 1e30  # Of a positive value. It stays inside float32's.
_MARGIN = 1e-5  # A transform reaches its bounds only at infinity, so we stay this share inside them.


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    empty = torch.zeros(0, dtype=torch.float64, device="cpu")
    return torch.cat([empty, *(tensor.flatten().cpu().double() for tensor in tensors)])


def _limits(parameter: Tensor, constraint: Interval | None, given: tuple) -> Tensor:
    """The lower and upper limits on the values that a parameter stands for."""
    ends = torch.tensor([-math.inf, math.inf], dtype=torch.float64, device="cpu")
    if constraint is not None:
        ends = torch.stack(torch.broadcast_tensors(constraint.lower_bound, constraint.upper_bound), dim=-1)
    ends = ends.expand(*parameter.shape, 2).clone()
    if constraint is not None and constraint.enforced:
        margins = (_MARGIN * ends.abs()).minimum(ends.diff() / 4).where(ends.isfinite(), 0.0)
        ends += margins * ends.new_tensor([1, -1])
    for side, end in enumerate(given):
        if end is not None:
            end = torch.as_tensor(end, dtype=torch.float64).cpu()
            if constraint is not None and constraint.enforced:
                end = constraint.transform(end).clamp(*ends.unbind(-1))
            ends[..., side] = end
    return ends


class Coordinates:
    """One float64 vector for all parameters, from the values that they have after their constraints.

    Lengthscales and variances span decades, and the likelihood is nearly quadratic in their logarithms. So a
    positive value goes by its logarithm. A kernel's other values, such as the factors of a task covariance,
    go by their inverse hyperbolic sine, which is a logarithm with a sign. The rest stay as they are.
    """

    has_second_derivatives = True  # Whether autograd has them for the model, as far as is known.

    def __init__(self, owner: Module, parameters: dict[str, Tensor], bounds: Bounds | None = None) -> None:
        """`parameters` are among the `owner`'s."""
        known = {id(tensor): constraint for _, tensor, constraint in owner.named_parameters_and_constraints()}
        self.parameters, self._sizes = list(parameters.values()), [p.numel() for p in parameters.values()]
        self.names = [name for name, tensor in parameters.items() for _ in range(tensor.numel())]
        found = (known.get(id(parameter)) for parameter in self.parameters)
        self._constraints = [None if own is None else copy.deepcopy(own).cpu().double() for own in found]
        lower, upper = (
            _flat(
                _limits(parameter, constraint, (bounds or {}).get(name, ()))
                for (name, parameter), constraint in zip(parameters.items(), self._constraints, strict=True)
            )
            .view(-1, 2)
            .T
        )
        kernels = (module for module in owner.modules() if isinstance(module, Kernel))
        of_kernels = {id(own) for kernel in kernels for own in kernel.parameters(recurse=False)}
        flags = (torch.full((own.numel(),), id(own) in of_kernels, device="cpu") for own in self.parameters)
        self.is_log = lower >= 0
        self.is_signed_log = _flat(flags).bool() & ~self.is_log
        self._limits = tuple(end.clamp(*_RANGE).where(self.is_log, end) for end in (lower, upper))
        self.lower, self.upper = map(self.position_of, self._limits)

    def split(self, flat: Tensor) -> list[Tensor]:
        """In the parameters' shapes."""
        return [part.view(p.shape) for part, p in zip(flat.split(self._sizes), self.parameters, strict=True)]

    def position_of(self, values: Tensor) -> Tensor:
        """They are brought within the bounds first."""
        values = values.clamp(*self._limits)
        return values.log().where(self.is_log, values.asinh().where(self.is_signed_log, values))

    def values(self, position: Tensor) -> Tensor:
        small = position.where(self.is_log | self.is_signed_log, 0.0)  # An overflow would reach the gradient.
        return small.exp().where(self.is_log, small.sinh().where(self.is_signed_log, position))

    def _raw(self, values: Tensor) -> Tensor:
        pairs = zip(self.split(values), self._constraints, strict=True)
        return _flat(part if own is None else own.inverse_transform(part) for part, own in pairs)

    def read(self) -> Tensor:
        """The model's position."""
        pairs = zip(self.split(_flat(self.parameters).detach()), self._constraints, strict=True)
        return self.position_of(_flat(part if own is None else own.transform(part) for part, own in pairs))

    @torch.no_grad()
    def move_model(self, position: Tensor) -> None:
        raw = self._raw(self.values(position).clamp(*self._limits))
        for parameter, part in zip(self.parameters, self.split(raw), strict=True):
            parameter.copy_(part.to(parameter.dtype))

    @torch.enable_grad()
    def derivatives(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second of each raw parameter in its coordinate."""
        if not len(position):
            return position, position
        position = position.clamp(self.lower, self.upper).requires_grad_()
        (first,) = torch.autograd.grad(self._raw(self.values(position)).sum(), position, create_graph=True)
        return first.detach(), torch.autograd.grad(first.sum(), position)[0]

    def gradient(
        self, outputs: Sequence[Tensor], seeds: Sequence[Tensor] | None = None, create_graph: bool = False
    ) -> Tensor:
        """Of the `outputs`, times their `seeds`, in the raw parameters."""
        live = [index for index, output in enumerate(outputs) if output.requires_grad]
        if not (live and self.parameters):
            return torch.zeros_like(self.lower)
        ends, given = [outputs[i] for i in live], None if seeds is None else [seeds[i] for i in live]
        return self.flat(
            torch.autograd.grad(ends, self.parameters, given, True, create_graph, allow_unused=True)
        )

    def flat(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """One vector from a gradient for each parameter. Differentiable."""
        pairs = zip(gradients, self.parameters, strict=True)
        return _flat(torch.zeros_like(parameter) if own is None else own for own, parameter in pairs)
