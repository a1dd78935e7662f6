"""GPyTorch's own kernels, and their scales, sums and products, rewritten over a `Layout`."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import keops
from torch import Tensor

from ._engine import Engine
from ._function import KernelFunction
from ._joined import JoinedKernel
from ._keops import KeOpsEngine, keops_works
from ._layout import DOT, GAUSSIAN, MATERN12, MATERN32, MATERN52, RATIONAL, Factor, evaluate
from ._tiled import TiledEngine

_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}
# What turns a distance in lengthscales into the argument of each profile.
_STRETCH = {GAUSSIAN: 0.5**0.5, RATIONAL: 0.5**0.5, MATERN12: 1.0, MATERN32: 3**0.5, MATERN52: 5**0.5}
_MAX_TERMS = 32


class NotAnExpression(Exception):
    """Some part of the kernel is known only through its `forward`."""


@dataclass(frozen=True)
class _Atom:
    """One kernel that is neither a sum nor a product."""

    kind: str
    profile: int
    columns: tuple[int, ...]
    sizes: tuple[int, ...]  # Of its hyperparameters.

    @property
    def width(self) -> int:
        if self.kind == "index":
            return math.isqrt(self.sizes[0])
        return {"periodic": 2 * len(self.columns), "constant": 1}.get(self.kind, len(self.columns))

    def embed(self, x: Tensor, origin: Tensor, values: list[Tensor]) -> Tensor:
        if self.kind == "constant":
            return x.new_zeros(len(x), 1)
        columns = list(self.columns)
        x, first = x[:, columns], values[0]
        if self.kind == "linear":
            return x * first.sqrt()
        if self.kind == "index":
            return _task_root(first.view(self.width, self.width))[_task_indices(x[:, 0], self.width)]
        x = x - origin[columns]
        if self.kind == "periodic":  # An RBF kernel on the circle.
            angle, radius = x * (2 * math.pi / values[1]), (2 * first).rsqrt()
            return torch.cat([radius * angle.cos(), radius * angle.sin()], dim=1)
        return x * (_STRETCH[self.profile] / first)


def _task_root(covariance: Tensor) -> Tensor:
    # The jitter lets a task covariance of low rank through, after its rounding to float32.
    for jitter in (0.0, 1e-12, 1e-9, 1e-6):
        root, failed = torch.linalg.cholesky_ex(covariance + jitter * covariance.diag().diag())
        if not failed:
            return root
    return torch.full_like(covariance, math.nan)


def _task_indices(column: Tensor, count: int) -> Tensor:
    if len(column) and not 0 <= column.min() <= column.max() < count:
        raise ValueError(f"The task indices in the inputs must lie between 0 and {count - 1}.")
    return column.long()


class Expression(KernelFunction):
    """Its hyperparameters are, for each term, the scale and then each atom's own."""

    def __init__(self, name: str, terms: tuple[tuple[_Atom, ...], ...]) -> None:
        self.name, self._terms = name, terms
        lengths = [1 + sum(sum(atom.sizes) for atom in atoms) for atoms in terms]
        self.scale_slots = [0, *itertools.accumulate(lengths[:-1])]
        stops = itertools.accumulate(atom.width for atoms in terms for atom in atoms)
        self.layout = tuple(
            tuple(
                Factor(atom.profile, stop - atom.width, stop)
                for atom, stop in zip(atoms, stops, strict=False)
            )
            for atoms in terms
        )

    def embed(self, x: Tensor, hyperparameters: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        sizes = [size for atoms in self._terms for size in (1, *(s for atom in atoms for s in atom.sizes))]
        values = iter(hyperparameters.double().split(sizes))
        x = x.double()
        scales, alphas, points = [], [], []
        for atoms in self._terms:
            scales.append(next(values))
            for atom in atoms:
                own = [next(values) for _ in atom.sizes]
                points.append(atom.embed(x, origin, own))
                if atom.profile == RATIONAL:
                    alphas.append(own[1])
        return points[0] if len(points) == 1 else torch.cat(points, dim=1), torch.cat(scales + alphas)

    def evaluate(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return evaluate(self.layout, coefficients, a, b)

    def paired(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return evaluate(self.layout, coefficients, a, b, paired=True)

    def same_as(self, other: KernelFunction) -> bool:
        return isinstance(other, Expression) and self._terms == other._terms

    def engine(self, coefficients: Tensor, device: torch.device, sharing: int = 1) -> Engine:
        coefficients = coefficients.detach().to(device)
        if all(factor.profile != RATIONAL for factors in self.layout for factor in factors):
            if device.type == "cpu":
                from ._fused import FusedEngine  # Importing numba takes a noticeable time.

                return FusedEngine(self.layout, coefficients, sharing)
            if device.type == "cuda" and keops_works(device):
                return KeOpsEngine(self.layout, coefficients)
        return TiledEngine(self.evaluate, coefficients)


# A term's scales, each of shape (*batch, 1), and its atoms with their hyperparameters.
_Term = tuple[list[Tensor], list[tuple[_Atom, list[Tensor]]]]


def _atom(kind: str, profile: int, columns: tuple[int, ...], *values: Tensor) -> list[_Term]:
    return [([], [(_Atom(kind, profile, columns, tuple(v.shape[-1] for v in values)), list(values))])]


def _per_column(kernel: Any, name: str, columns: tuple[int, ...]) -> Tensor:
    value = getattr(kernel, name).squeeze(-2)
    if value.shape[-1] not in (1, len(columns)):
        raise ValueError(
            f"{type(kernel).__name__} has ard_num_dims={value.shape[-1]}, but x has {len(columns)} columns."
        )
    return value


def _product(*factors: list[_Term]) -> list[_Term]:
    if math.prod(map(len, factors)) > _MAX_TERMS:
        raise NotAnExpression("a product of many sums")
    return [
        ([s for scales, _ in choice for s in scales], [a for _, atoms in choice for a in atoms])
        for choice in itertools.product(*factors)
    ]


def _scaled(scale: Tensor, terms: list[_Term]) -> list[_Term]:
    return _product([([scale], [])], terms)


def _called(kernel: Any, columns: tuple[int, ...], task: int | None) -> list[_Term]:
    """The terms of `kernel(x)`, which cuts x to `active_dims` where `kernel.forward(x)` does not."""
    if kernel.active_dims is not None:
        columns = tuple(columns[index] for index in kernel.active_dims.reshape(-1).tolist())
    return _forwarded(kernel, columns, task)


def _forwarded(kernel: Any, columns: tuple[int, ...], task: int | None) -> list[_Term]:
    # Exact types only: a subclass may override `forward`.
    kind = None if "forward" in vars(kernel) else type(kernel)
    if kind is kernels.ScaleKernel:
        return _scaled(kernel.outputscale.unsqueeze(-1), _forwarded(kernel.base_kernel, columns, task))
    if kind is kernels.AdditiveKernel:
        return [term for part in kernel.kernels for term in _called(part, columns, task)]
    if kind is kernels.ProductKernel:
        return _product(*(_called(part, columns, task) for part in kernel.kernels))
    if kind is kernels.LCMKernel:
        return [term for part in kernel.covar_module_list for term in _forwarded(part, columns, task)]
    if kind is kernels.MultitaskKernel and task is not None:
        tasks = _forwarded(kernel.task_covar_module, (task,), None)
        return _product(_forwarded(kernel.data_covar_module, columns, None), tasks)
    if kind is JoinedKernel:
        parts = [
            _forwarded(part, columns[cut], task) for part, cut in zip(kernel.parts, kernel.cuts, strict=True)
        ]
        joined = _product(*parts) if kernel.multiplies else [term for terms in parts for term in terms]
        return joined if kernel.scale is None else _scaled(kernel.scale.unsqueeze(-1), joined)
    if kind is kernels.ConstantKernel:
        return _scaled(kernel.constant.reshape(*kernel.batch_shape, 1), _atom("constant", GAUSSIAN, ()))
    if kind is kernels.LinearKernel:
        return _atom("linear", DOT, columns, _per_column(kernel, "variance", columns))
    if kind is not None and kind.forward is kernels.IndexKernel.forward and len(columns) == 1:
        return _atom("index", DOT, columns, kernel._eval_covar_matrix().flatten(-2))
    if kind in (kernels.RBFKernel, keops.RBFKernel):
        return _atom("radial", GAUSSIAN, columns, _per_column(kernel, "lengthscale", columns))
    if kind in (kernels.MaternKernel, keops.MaternKernel):
        return _atom("radial", _MATERN[kernel.nu], columns, _per_column(kernel, "lengthscale", columns))
    if kind is kernels.RQKernel:
        return _atom("radial", RATIONAL, columns, _per_column(kernel, "lengthscale", columns), kernel.alpha)
    if kind in (kernels.PeriodicKernel, keops.PeriodicKernel):
        values = (_per_column(kernel, name, columns) for name in ("lengthscale", "period_length"))
        return _atom("periodic", GAUSSIAN, columns, *values)
    raise NotAnExpression(type(kernel).__name__)


def parse(kernel: Any, width: int, multitask: bool) -> tuple[Expression, list[Tensor]]:
    """`kernel.forward` on `width` columns, followed by a task column if `multitask`."""
    terms = _forwarded(kernel, tuple(range(width)), width if multitask else None)
    values = []
    for scales, atoms in terms:
        own = [value for _, atom_values in atoms for value in atom_values]
        values += [functools.reduce(torch.mul, scales) if scales else own[0].new_ones(1), *own]
    structure = tuple(tuple(atom for atom, _ in atoms) for _, atoms in terms)
    return Expression(type(kernel).__name__, structure), values
