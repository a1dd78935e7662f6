"""`python -m gpytorch_adasap` checks and times this installation on each device. It has no public names."""

import importlib.metadata
import importlib.util
import platform
import sys
import warnings
from collections.abc import Iterator

import torch

from .backends._choice import BackendName
from .diagnosis._backends import backend_lines
from .diagnosis._jobs import job_lines, solve_lines
from .policy._memory import free_on
from .policy._precision import has_slow_float64
from .report import ConvergenceWarning
from .support._devices import CPU

__all__: list[str] = []

_PACKAGES = ("gpytorch-adasap", "torch", "gpytorch", "botorch", "numba", "triton", "pykeops")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _is_installed(backend: BackendName) -> bool:
    return importlib.util.find_spec("pykeops" if backend == "keops" else backend) is not None


def _passes(name: str, devices: list[torch.device], lines: Iterator[str]) -> bool:
    print(f"  {name:7} on {', '.join(map(str, devices))}: ", end="", flush=True)
    try:
        with warnings.catch_warnings():
            for category in (RuntimeWarning, ConvergenceWarning):  # That of a fallback names its cause.
                warnings.simplefilter("error", category)
            for number, line in enumerate(lines):
                print("    " * bool(number) + line, flush=True)
    except Exception as failure:  # The other checks are still worth making.
        print(f"FAILED: {failure}")
        return False
    return True


def _describe(gpus: list[torch.device]) -> None:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    for package in _PACKAGES:
        print(f"  {package:16} {_version(package)}")
    print(f"Devices\n  cpu: {torch.get_num_threads()} threads")
    for gpu in gpus:
        own, speed = torch.cuda.get_device_properties(gpu), "slow" if has_slow_float64(gpu) else "quick"
        memory = f"{free_on(gpu) / 1e9:.3g} of {own.total_memory / 1e9:.3g} GB free"
        print(f"  {gpu}: {own.name}, sm_{own.major}{own.minor}, {memory}, float64 taken to be {speed}")
    if not gpus:
        print("  No CUDA device is visible, so triton and keops are not checked.")


def _main() -> int:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    _describe(gpus)
    print("Back ends, against Cholesky. A first run compiles them, which takes a few minutes.")
    on_gpus: tuple[BackendName, ...] = ("triton", "keops", "torch")
    checks: list[tuple[BackendName, list[torch.device]]] = [("numba", [CPU]), ("torch", [CPU])]
    checks += [(backend, gpus[:1]) for backend in on_gpus if gpus]
    if len(gpus) > 1:  # Each GPU has its own trials, and its share of the solve.
        checks.append(("triton" if _is_installed("triton") else "torch", gpus))
    results = [
        _passes(name, own, backend_lines(name, own) if _is_installed(name) else iter(["not installed"]))
        for name, own in checks
    ]
    if gpus and _is_installed("triton"):
        from .diagnosis._triton import precision_lines, tile_lines

        print("Triton's kernels, each against torch, for a Matérn-5/2 kernel on eight inputs")
        results.append(_passes("rates", gpus[:1], precision_lines(gpus[0])))
        results.append(_passes("tiles", gpus[:1], tile_lines(gpus[0])))
    print("A job that fits, saves, loads, predicts and samples, against Cholesky. Then a solve's speed.")
    devices = gpus or [CPU]
    results += [_passes("job", devices, job_lines(devices)), _passes("solve", devices, solve_lines(devices))]
    print("All checks passed." if all(results) else f"{results.count(False)} of the checks FAILED.")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(_main())
