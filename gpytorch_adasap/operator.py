"""A kernel matrix plus noise, as a linear operator that ADASAP solves."""

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import gpytorch
import torch
from linear_operator import LinearOperator
from linear_operator.operators import AddedDiagLinearOperator, ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ._batch import build_systems, indices, map_columns
from ._checks import Unsupported, check_finite, check_float_tensor, check_noise
from ._kernel_operator import KernelOperator
from ._options import validated
from ._precision import guarded, precise_product
from ._system import System
from .kernels._describe import check_pointwise, describe
from .report import SolveReport
from .settings import _new_run, _Run

__all__ = ["AdasapLinearOperator"]


def _broadcast(first: torch.Size, second: torch.Size) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


@guarded
def _kernel_operator(covariance: Any, run: _Run, any_structure: bool = False) -> KernelOperator:
    description = describe(covariance, any_structure)
    check_pointwise(description)
    function, x, hyperparameters = description
    return KernelOperator(x, x, hyperparameters, function=function, run=run)


def _noise_operator(noise: Tensor, matrix: KernelOperator) -> DiagLinearOperator:
    size, batch = matrix.shape[-1], matrix.batch_shape
    is_column = noise.shape == (size, 1) and size > 1 and not batch  # Almost surely not meant as a batch.
    if is_column or noise.shape[-1] not in (1, size) or not _broadcast(noise.shape[:-1], batch):
        raise ValueError(f"noise must be a number or have shape (..., {size}), got {tuple(noise.shape)}.")
    return ConstantDiagLinearOperator(noise, size) if noise.shape[-1] == 1 else DiagLinearOperator(noise)


class AdasapLinearOperator(AddedDiagLinearOperator):
    """K + D, never formed. `solve`, `inv_quad`, `logdet` and `inv_quad_logdet` go through ADASAP.

    Build one with `from_kernel`. Inside `adasap()`, a lazy kernel matrix plus a diagonal gives one too.
    It keeps its options, so it works after the context has ended.
    """

    # Supplied by the package, since the likelihood layer is built on this one.
    _likelihood_terms: ClassVar[Callable[[System, Tensor, bool, tuple[int, ...]], tuple[Tensor, Tensor]]]

    def __new__(cls, *operators: Any, **kwargs: Any) -> Any:
        # The base class rebuilds itself around whatever a sum or a transform makes of the kernel.
        if operators and not any(isinstance(operator, KernelOperator) for operator in operators):
            return AddedDiagLinearOperator(*operators, **kwargs)
        return super().__new__(cls)

    @classmethod
    def from_kernel(
        cls, kernel: Any, x: Tensor, noise: float | Tensor, **options: Any
    ) -> "AdasapLinearOperator":
        """`kernel(x)` plus noise, at any size and with no context needed.

        Args:
            kernel: A GPyTorch kernel.
            x: Inputs of shape (..., n, d), or (n,).
            noise: A variance: a number, or a tensor of shape (..., 1) or (..., n).
            options: Those of `adasap`.
        """
        run = _new_run(validated(**options))
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, got {type(kernel).__name__}.")
        check_float_tensor("x", x)
        if x.dim() == 0 or x.numel() == 0:
            raise ValueError(f"x must have shape (..., n, d) and not be empty, got {tuple(x.shape)}.")
        check_finite("x", x)
        if isinstance(noise, bool) or not isinstance(noise, Real | Tensor):
            raise TypeError(f"noise must be a number or a tensor, got {type(noise).__name__}.")
        variances = torch.atleast_1d(torch.as_tensor(noise, dtype=x.dtype, device=x.device))
        check_noise(variances)
        try:
            with gpytorch.settings.lazily_evaluate_kernels(True):
                matrix = _kernel_operator(kernel(x[:, None] if x.dim() == 1 else x), run, any_structure=True)
        except Unsupported as reason:
            raise TypeError(f"kernel cannot be used: {reason}.") from None
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"x, of shape {tuple(x.shape)}, does not fit kernel: {error}") from error
        return cls(matrix, _noise_operator(variances, matrix))

    @property
    def reports(self) -> list[SolveReport]:
        """The solves made under this operator's options."""
        return self._kernel.run.reports

    @property
    def _kernel(self) -> KernelOperator:
        return next(operator for operator in self.linear_ops if isinstance(operator, KernelOperator))

    @property
    def _noise_variances(self) -> Tensor:
        return self._diag_tensor._diagonal().expand(self.shape[:-1])

    def _systems(self) -> tuple[tuple[int, ...], list[System]]:
        kernel = self._kernel
        x = kernel.x1
        if x is not kernel.x2 and kernel.x2.requires_grad:
            x = (x + kernel.x2) / 2  # Copies of the inputs, each of which is owed half of the gradient.
        return build_systems(kernel.function, x, kernel.hyperparameters, self._noise_variances, kernel.run)

    def _as_matrix(self, name: str, rhs: Any) -> Tensor:
        rhs = rhs.to_dense() if isinstance(rhs, LinearOperator) else rhs
        check_float_tensor(name, rhs)
        matrix = rhs[:, None] if rhs.dim() == 1 else rhs
        if (
            rhs.dim() == 0
            or matrix.shape[-2] != self.shape[-1]
            or not _broadcast(matrix.shape[:-2], self.batch_shape)
        ):
            raise ValueError(
                f"{name} has shape {tuple(rhs.shape)}, but the operator has {tuple(self.shape)}."
            )
        if rhs.device != self.device:
            raise ValueError(f"{name} is on {rhs.device}, but the operator is on {self.device}.")
        if self._kernel.run._options.process_group is None:  # Ranks first compare theirs, then check.
            check_finite(f"{name}, the right-hand side", rhs)
        return matrix

    @guarded
    def solve(
        self, right_tensor: Tensor, left_tensor: Tensor | None = None, *, initial_guess: Tensor | None = None
    ) -> Tensor:
        """(K + D)⁻¹ right_tensor, times `left_tensor` if given. `initial_guess` is a warm start."""
        tensors = [self._as_matrix("right_tensor", right_tensor)]
        if initial_guess is not None:
            tensors.append(self._as_matrix("initial_guess", initial_guess))
            if tensors[1].shape[-1] != tensors[0].shape[-1]:
                raise ValueError("initial_guess must have as many columns as right_tensor.")
        dtype = torch.promote_types(self.dtype, tensors[0].dtype)
        shape, systems = self._systems()

        def work(member: int, rhs: Tensor, start: Tensor | None = None) -> Tensor:
            system = systems[member]
            return (
                system.with_gradient(rhs, system.solve(rhs, start=start, dtype=dtype).weights)
                if rhs.numel()
                else rhs
            )

        weights = self._batched(map_columns(shape, work, *tensors)).to(dtype).contiguous()
        weights = weights if left_tensor is None else precise_product(left_tensor, weights)
        return weights.squeeze(-1) if right_tensor.dim() == 1 else weights

    def _batched(self, result: Tensor) -> Tensor:
        return result.expand(*torch.broadcast_shapes(self.batch_shape, result.shape[:-2]), -1, -1)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        """yᵀ(K + D)⁻¹y for each column y, or their sum."""
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    @guarded
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        """`inv_quad` and an estimate of the log-determinant, from one solve."""
        if inv_quad_rhs is None and not logdet:
            raise ValueError("Give inv_quad_rhs, or set logdet=True.")
        rhs = self._kernel.x1.new_zeros(self.shape[-1], 0)
        if inv_quad_rhs is not None:
            rhs = self._as_matrix("inv_quad_rhs", inv_quad_rhs)
        shape, systems = self._systems()
        places, logdets = list(indices(shape)), []

        def work(member: int, columns: Tensor) -> Tensor:
            quadratic, value = type(self)._likelihood_terms(systems[member], columns, logdet, places[member])
            logdets.append(value)
            return quadratic[None]

        quadratic = self._batched(map_columns(shape, work, rhs)).squeeze(-2).to(self.dtype)
        value = torch.stack(logdets).view(shape).expand(self.batch_shape).to(self.dtype)
        return quadratic.sum(-1) if reduce_inv_quad and inv_quad_rhs is not None else quadratic, value

    def evaluate_kernel(self) -> "AdasapLinearOperator":
        return self

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        diagonal = DiagLinearOperator(self._noise_variances * other.unsqueeze(-1))
        return AdasapLinearOperator(self._kernel._mul_constant(other), diagonal)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._principal(row_index, *batch_indices)
        return super()._getitem(row_index, col_index, *batch_indices)

    def _principal(self, rows: Any, *batch_indices: Any) -> "AdasapLinearOperator":
        diagonal = DiagLinearOperator(self._noise_variances[batch_indices][..., rows])
        return AdasapLinearOperator(self._kernel._getitem(rows, rows, *batch_indices), diagonal)
