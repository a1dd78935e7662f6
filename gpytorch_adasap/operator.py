"""A kernel matrix plus noise, as a linear operator that ADASAP solves."""

from collections.abc import Callable
from numbers import Real
from typing import Any, ParamSpec, Protocol

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from .context._options import Options
from .context._scope import nested_scope
from .likelihood._terms import likelihood_terms
from .overrides._install import install_overrides
from .report import SolveReport
from .support._checks import Unsupported, check_finite, check_float_tensor, check_noise
from .support._devices import narrowed
from .support._guards import guarded, precise_product
from .system._batch import indices, map_columns
from .system._gradients import with_gradient
from .system._kernel_operator import KernelOperator, to_kernel_operator
from .system._noisy_operator import KernelPlusNoise

__all__ = ["AdasapLinearOperator"]

_Keywords = ParamSpec("_Keywords")


class _FromKernel(Protocol[_Keywords]):
    def __call__(
        self,
        kernel: Kernel,
        x: Tensor,
        noise: float | Tensor,
        *_: _Keywords.args,
        **options: _Keywords.kwargs,
    ) -> "AdasapLinearOperator": ...


def _with_keywords_of(_: Callable[_Keywords, object]) -> Callable[[Any], _FromKernel[_Keywords]]:
    """Tells type checkers what the `**options` of `from_kernel` are."""
    return lambda method: method


def _broadcast(first: torch.Size, second: torch.Size) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def _noise_operator(noise: Tensor, matrix: KernelOperator) -> DiagLinearOperator:
    """The diagonal for a user's `noise`, after a check of its shape."""
    size, batch = matrix.shape[-1], matrix.batch_shape
    is_column = noise.shape == (size, 1) and size > 1 and not batch  # Almost surely not meant as a batch.
    if is_column or noise.shape[-1] not in (1, size) or not _broadcast(noise.shape[:-1], batch):
        raise ValueError(f"noise must be a number or have shape (..., {size}), got {tuple(noise.shape)}.")
    return ConstantDiagLinearOperator(noise, size) if noise.shape[-1] == 1 else DiagLinearOperator(noise)


class AdasapLinearOperator(KernelPlusNoise):
    """K + D, never formed. `solve`, `inv_quad`, `logdet` and `inv_quad_logdet` go through ADASAP.

    Build one with `from_kernel`. Inside `adasap()`, a lazy kernel matrix plus a diagonal gives one too.
    It keeps its options, so it works after the context has ended.
    """

    @_with_keywords_of(Options)
    @classmethod
    def from_kernel(
        cls, kernel: Kernel, x: Tensor, noise: float | Tensor, **options: object
    ) -> "AdasapLinearOperator":
        """`kernel(x)` plus noise, at any size and with no context needed.

        Args:
            kernel: A GPyTorch kernel.
            x: Inputs of shape (..., n, d), or (n,).
            noise: A variance: a number, or a tensor of shape (..., 1) or (..., n).
            options: Those of `adasap`.
        """
        scope = nested_scope(Options.checked(options))
        install_overrides()
        if not isinstance(kernel, Kernel):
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
                matrix = to_kernel_operator(
                    kernel(x[:, None] if x.dim() == 1 else x), scope, any_structure=True
                )
        except Unsupported as reason:
            raise TypeError(f"kernel cannot be used: {reason}.") from None
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"x, of shape {tuple(x.shape)}, does not fit kernel: {error}") from error
        return cls(matrix, _noise_operator(variances, matrix))

    @property
    def reports(self) -> list[SolveReport]:
        """The solves made under this operator's options."""
        return self._kernel.scope.run.reports

    def _as_matrix(self, name: str, rhs: Tensor | LinearOperator) -> Tensor:
        """Check the user's argument `name`, and give a vector a dimension for its one column."""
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
        if self._kernel.scope.options.process_group is None:  # Ranks first compare theirs, then check.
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

        def work(number: int, rhs: Tensor, start: Tensor | None = None) -> Tensor:
            if not rhs.numel():
                return rhs
            system = systems[number]
            return with_gradient(system, rhs, system.solve(rhs, "solve", start=start, dtype=dtype).weights)

        weights = narrowed(self._batched(map_columns(shape, work, *tensors)), self, dtype).contiguous()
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

        def work(number: int, columns: Tensor) -> Tensor:
            quadratic, value = likelihood_terms(systems[number], columns, logdet, places[number])
            logdets.append(value)
            return quadratic[None]

        quadratic = narrowed(self._batched(map_columns(shape, work, rhs)).squeeze(-2), self)
        value = narrowed(torch.stack(logdets).view(shape).expand(self.batch_shape), self)
        return quadratic.sum(-1) if reduce_inv_quad and inv_quad_rhs is not None else quadratic, value
