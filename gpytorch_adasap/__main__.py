"""`python -m gpytorch_adasap` checks and times each back end on each device. It has no public names."""

import importlib.metadata
import importlib.util
import platform
import sys
import time
import warnings

import gpytorch
import torch
from torch import Tensor

from .backends._choice import BackendName
from .operator import AdasapLinearOperator
from .support._devices import CPU

__all__: list[str] = []

_PACKAGES = ("gpytorch-adasap", "torch", "gpytorch", "botorch", "numba", "triton", "pykeops")
_MODULES: dict[BackendName, str] = {
    "numba": "numba",
    "triton": "triton",
    "keops": "pykeops",
    "torch": "torch",
}
_ROWS, _INPUTS, _NOISE = 1500, 8, 0.1
_LARGEST_ERROR = 1e-4
_COLUMNS = 1, 8, 32, 64, 128  # Triton has a kernel for each, which has to pass its trial before it is timed.
_TIMED_SECONDS, _TIMED_ROWS = 0.1, [1 << power for power in range(11, 23)]


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _problem(rows: int, dtype: torch.dtype) -> tuple[gpytorch.kernels.Kernel, Tensor, Tensor]:
    x = torch.randn(rows, _INPUTS, dtype=dtype, generator=torch.Generator().manual_seed(0))
    base = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=_INPUTS).initialize(lengthscale=3.0)
    return gpytorch.kernels.ScaleKernel(base).to(dtype), x, x.sin().sum(1)


def _error(backend: BackendName, devices: list[torch.device]) -> float:
    """The larger relative error of a solve and of a gradient, against a dense Cholesky factor."""
    kernel, x, y = _problem(_ROWS, torch.float64)
    operator = AdasapLinearOperator.from_kernel(
        kernel, x, _NOISE, tolerance=1e-7, backend=backend, devices=devices
    )
    factor = torch.linalg.cholesky(kernel(x).to_dense() + _NOISE * torch.eye(_ROWS))
    found, exact = operator.solve(y), torch.cholesky_solve(y[:, None], factor)[:, 0]
    slopes = [
        torch.cat([part.flatten() for part in torch.autograd.grad(y @ weights, list(kernel.parameters()))])
        for weights in (found, exact)
    ]
    if (used := operator.reports[0].backend) != backend:
        raise RuntimeError(f"{used} stood in for it")
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in ((found, exact), slopes)]).max().detach())


@torch.no_grad()
def _rate(backend: BackendName, devices: list[torch.device], dtype: torch.dtype, columns: int) -> str:
    """Billions of entries a second, in a product that is large enough to time."""
    for rows in _TIMED_ROWS:
        kernel, x, y = (part.to(devices[0]) for part in _problem(rows, dtype))
        operator = AdasapLinearOperator.from_kernel(kernel, x, _NOISE, backend=backend, devices=devices)
        rhs = y[:, None].repeat(1, columns)
        (operator @ rhs).sum().item()  # It may compile.
        began = time.perf_counter()
        (operator @ rhs).sum().item()
        if (seconds := time.perf_counter() - began) > _TIMED_SECONDS:
            break
    return f"{rows**2 / seconds / 1e9:.4g}"


def _passes(backend: BackendName, devices: list[torch.device]) -> bool:
    print(f"  {backend:7} on {', '.join(map(str, devices))}: ", end="", flush=True)
    if importlib.util.find_spec(_MODULES[backend]) is None:
        print("not installed")
        return True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # That of a fallback names its cause.
            if not (error := _error(backend, devices)) < _LARGEST_ERROR:
                raise RuntimeError(f"its results differ from Cholesky's by {error:.1e}")
            print(
                f"right to {error:.0e}, {_rate(backend, devices, torch.float32, 1)} billion entries a second"
            )
            for dtype in (torch.float32, torch.float64) if backend == "triton" else ():
                rates = (f"{_rate(backend, devices, dtype, columns)} with {columns}" for columns in _COLUMNS)
                print(f"    by columns, in {dtype}: {', '.join(rates)}")
    except Exception as failure:  # The other back ends are still worth checking.
        print(f"FAILED: {failure}")
        return False
    return True


def _main() -> int:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    for package in _PACKAGES:
        print(f"  {package:16} {_version(package)}")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    print(f"Devices\n  cpu: {torch.get_num_threads()} threads")
    for gpu in gpus:
        own = torch.cuda.get_device_properties(gpu)
        print(f"  {gpu}: {own.name}, {own.total_memory / 2**30:.0f} GiB, sm_{own.major}{own.minor}")
    if not gpus:
        print("  No CUDA device is visible, so triton and keops are not checked.")
    print("Back ends, against Cholesky. A first run compiles them, which takes about a minute.")
    on_gpus: tuple[BackendName, ...] = ("triton", "keops", "torch")
    checks: list[tuple[BackendName, list[torch.device]]] = [("numba", [CPU]), ("torch", [CPU])]
    checks += [(backend, gpus[:1]) for backend in on_gpus if gpus]
    if len(gpus) > 1:  # Each GPU has its own trials, and its share of the solve.
        checks.append(("triton" if importlib.util.find_spec("triton") else "torch", gpus))
    failures = sum(not _passes(*check) for check in checks)
    print(f"{failures} of the checks FAILED." if failures else "All checks passed.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(_main())
