"""A kernel that is known only through its `forward`."""

import copy
import threading
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.func import functional_call
from torch.overrides import TorchFunctionMode

from ..support._active import suspended
from ..support._checks import Unsupported
from ..support._copying import frozen_copy
from ..support._devices import widened, workable
from ..support._rows import spread_rows
from ._function import KernelFunction

# Both `functional_call` and GPyTorch's nested kernels swap shared state while they run.
_evaluating = threading.RLock()
_PAIRS = 128
_FEWEST_ROWS = 26  # With fewer on both sides, `torch.cdist` has no second derivative.
_TRIAL = 29, 31  # Rows on each side of a trial. Other dimensions are unlikely to have these sizes.


class _Forward(torch.nn.Module):
    """Calls `kernel.forward`, since `kernel(...)` would cut to `active_dims` a second time."""

    def __init__(self, kernel: Kernel, params: dict[str, object]) -> None:
        super().__init__()
        self.kernel, self.params = kernel, params

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return to_dense(self.kernel.forward(a, b, **self.params))


class _WidestTensor(TorchFunctionMode):
    """Finds the most values that any tensor of a trial holds for each entry."""

    values = 1

    def __torch_function__(self, func: Callable, types: object, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and all(
            any(size % own == 0 for size in result.shape) for own in _TRIAL
        ):
            self.values = max(self.values, result.numel() // (_TRIAL[0] * _TRIAL[1]))
        return result


def _plain_tensors(module: torch.nn.Module) -> dict[str, Tensor]:
    """Floating-point tensors that are attributes but not parameters, such as a scale made by a network."""
    return {
        f"{prefix}.{name}": value
        for prefix, owner in module.named_modules()
        for name, value in vars(owner).items()
        if isinstance(value, Tensor) and value.is_floating_point()
    }


def _constants(module: _Forward) -> dict[str, object]:
    """Buffers, keywords and simple attributes: what shapes a kernel without being a hyperparameter."""
    found = {**module.params, **dict(module.named_buffers())}
    for prefix, owner in module.named_modules():
        found[prefix] = type(owner)
        found |= {f"{prefix}.{name}": value for name, value in vars(owner).items()}
    simple = (bool, int, float, str, type, Tensor)
    varying = _plain_tensors(module)
    return {key: value for key, value in found.items() if isinstance(value, simple) and key not in varying}


def _equal(a: object, b: object) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        alike = (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
        return alike and torch.allclose(a, b, rtol=0, atol=0, equal_nan=True)
    return type(a) is type(b) and repr(a) == repr(b)


class ModuleKernel(KernelFunction):
    """Evaluates a private copy of the user's module, with its tensors swapped for ours at each call.

    Its hyperparameters are the module's flattened tensors, a scale, and the index of a batch element.
    """

    is_stable_in_float32 = False
    _has_ties = True  # For pickles of earlier releases.

    def __init__(self, name: str, module: _Forward, tensors: dict[str, Tensor], x: Tensor) -> None:
        self.name, self.scale_slots, self.num_inputs = name, [-2], x.shape[-1]
        self._shapes = {key: tensor.shape for key, tensor in tensors.items()}
        self._module = frozen_copy(module, "its kernel")
        # Looking for tied parameters at each call would cost as much as a small tile.
        self._has_ties = len(list(module.named_parameters(remove_duplicate=False))) > len(
            list(module.parameters())
        )
        self._placed: dict[tuple[torch.device, torch.dtype], _Forward] = {}
        # A kernel may have batched parameters that its `batch_shape` does not declare.
        few = widened(x.detach()[(0,) * (x.dim() - 2)][:2] if x.numel() else x.new_zeros(0, x.shape[-1]))
        values = {key: workable(tensor.detach()).to(few) for key, tensor in tensors.items()}
        try:
            with torch.no_grad():
                shape = self._matrices(values, few, few).shape[:-2]
        except (RuntimeError, IndexError) as error:
            raise Unsupported(f"{name} fails on float64 inputs without a batch ({error})") from error
        self.batch_shape = torch.broadcast_shapes(shape, module.kernel.batch_shape)
        self._trial, self._values_held = (values, few.clone()), 0

    @torch.no_grad()
    def values_held(self) -> int:
        if not self._values_held:
            values, few = self._trial
            a, b = (few[torch.arange(size, device=few.device) % max(1, len(few))] for size in _TRIAL)
            with _WidestTensor() as widest:
                self._matrices(values, a, b)
            self._values_held = widest.values
        return self._values_held

    @torch.no_grad()
    def takes_any_point(self, coefficients: Tensor, points: Tensor) -> bool:
        some = points[torch.from_numpy(spread_rows(len(points), _PAIRS // 2))]
        shares = torch.arange(some.numel()).to(some).view(some.shape).sin().square()
        trial = torch.cat([some, points.amin(0).lerp(points.amax(0), shares)])
        try:
            values = torch.linalg.eigvalsh(self.evaluate(coefficients, trial, trial))
        except Exception:  # A kernel on codes or on a sphere may refuse other points in any way.
            return False
        return bool(values[0] >= -1e-6 * values[-1])

    def embed(self, x: Tensor, hyperparameters: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        return widened(x), widened(hyperparameters)

    def evaluate(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        is_differentiated = torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)
        if is_differentiated and len(a) and max(len(a), len(b)) < _FEWEST_ROWS and not torch.equal(a, b):
            return self.evaluate(coefficients, a.repeat(-(-_FEWEST_ROWS // len(a)), 1), b)[: len(a)]
        *values, scale, element = coefficients.split(
            [*(shape.numel() for shape in self._shapes.values()), 1, 1]
        )
        pairs = zip(self._shapes.items(), values, strict=True)
        matrices = self._matrices({key: value.view(shape) for (key, shape), value in pairs}, a, b)
        if matrices.dim() > 2:
            matrices = matrices.expand(*self.batch_shape, -1, -1).flatten(0, -3)[element.detach().long()][0]
        return scale * matrices

    def _matrices(self, tensors: dict[str, Tensor], a: Tensor, b: Tensor) -> Tensor:
        # Copies, since a kernel may change its own weights, as `Embedding(max_norm=...)` does.
        tensors = {key: tensor.clone() for key, tensor in tensors.items()}
        # GPyTorch's checks of batch shapes expect the model's batched inputs, where ours are one element's.
        with _evaluating, suspended(), gpytorch.settings.debug(False):
            if (a.device, a.dtype) not in self._placed:
                self._placed[a.device, a.dtype] = copy.deepcopy(self._module).to(a.device).to(a.dtype)
            module = self._placed[a.device, a.dtype]
            return functional_call(module, tensors, (a, b), tie_weights=self._has_ties).to(a.dtype)

    def paired(self, coefficients: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if a.dim() == 3:
            return torch.stack([self.evaluate(coefficients, u, v)[:, 0] for u, v in zip(a, b, strict=True)])
        # Through small tiles, since not every kernel honours `diag`.
        tiles = zip(a.split(_PAIRS), b.split(_PAIRS), strict=True)
        return torch.cat([self.evaluate(coefficients, u, v).diagonal().clone() for u, v in tiles])

    def same_as(self, other: KernelFunction) -> bool:
        if not isinstance(other, ModuleKernel) or self._shapes != other._shapes:
            return False
        ours, theirs = _constants(self._module), _constants(other._module)
        return ours.keys() == theirs.keys() and all(_equal(ours[key], theirs[key]) for key in ours)

    def geometry(self, points: Tensor) -> Tensor:
        kernel = self._module.kernel
        lengthscale = getattr(getattr(kernel, "base_kernel", kernel), "lengthscale", None)
        if isinstance(lengthscale, Tensor) and lengthscale.shape[-1] == points.shape[-1]:
            return points / workable(lengthscale.detach()).reshape(-1, points.shape[-1])[0].to(points)
        return points


def wrap_module(
    name: str, kernel: Kernel, params: dict[str, object], x: Tensor
) -> tuple[ModuleKernel, list[Tensor]]:
    """The kernel as a function, and the tensors that make up its hyperparameters."""
    if any(isinstance(value, Tensor) for value in params.values()):
        raise Unsupported("its kernel takes tensors as keyword arguments, which cannot be cut into tiles")
    module = _Forward(kernel, params)
    tensors = {**dict(module.named_parameters()), **_plain_tensors(module)}
    function = ModuleKernel(name, module, tensors, x)
    elements = torch.arange(function.batch_shape.numel(), dtype=x.dtype, device=x.device)
    values = [tensor.flatten() for tensor in tensors.values()]
    return function, [*values, x.new_ones(1), elements.view(*function.batch_shape, 1)]
