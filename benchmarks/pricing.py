"""Counts the work of a run on pretend GPUs, and prices it from cards' published rates.

The run is real, at a size that a CPU can do. Each piece of work is marked with how it grows with the rows, so
that it can be priced at a larger size too, if that takes as many passes.
"""

import inspect
import math
import pkgutil
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import NamedTuple
from unittest import mock

import torch
from placement import CPU, Observer


class Card(NamedTuple):
    """From NVIDIA's data sheets: operations a second without tensor cores, and bytes a second."""

    float32: float
    float64: float
    bandwidth: float
    memory: float
    capability: tuple[int, int]


CARDS = {
    "A6000": Card(38.7e12, 38.7e12 / 64, 768e9, 48e9, (8, 6)),
    "A100": Card(19.5e12, 9.7e12, 2039e9, 80e9, (8, 0)),
    "RTX 4090": Card(82.6e12, 82.6e12 / 64, 1008e9, 24e9, (8, 9)),
    "H200": Card(67e12, 34e12, 4800e9, 141e9, (9, 0)),
}
ATTAINED = 0.5  # Of every published rate. It is about what our products reached on an H200.
LINK, HOST_BANDWIDTH = 32e9, 40e9  # PCIe 4.0, and the host's own memory.
HOST_CALL, LEAST_LAUNCH = 10e-6, 2e-6  # Seconds for the host to queue a launch, and for a card to run one.
# Instructions for a Gaussian profile and for any other, in float32 and in float64.
PROFILE = {torch.float32: (6, 12), torch.float64: (25, 45)}
COMPENSATED = (
    25,
    175,
    15,
)  # Those in the compiled code of a compensated product for an input, a factor and a column.
COSTLY = {"exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "pow", "sin", "cos", "tanh", "asinh", "div"}
GATHERS = {"index", "index_select", "embedding", "gather"}
SCATTERS = {"index_add", "index_copy", "index_put", "index_put_impl"}


class Growth(NamedTuple):
    """The powers of the number of rows by which launches grow."""

    count: int
    size: int
    kernel_size: int  # For those that evaluate the kernel.


FIXED, LINEAR, QUADRATIC = Growth(0, 0, 0), Growth(0, 1, 1), Growth(0, 1, 2)
EACH_BLOCK = Growth(1, 0, 0)
# That of all the work inside these functions. Any other work is linear.
GROWTHS = {
    "solvers._adasap._sweeps._sweep": EACH_BLOCK,
    "solvers._recurrence.Recurrence.step": Growth(1, 0, 1),
    "solvers._adasap._sweeps._project_on_pivots": Growth(0, 0, 1),
    "solvers._adasap._pivots.Pivots.__init__": FIXED,
    "matrix._matrix.KernelMatrix.subtract_product": QUADRATIC,
    "matrix._products.KernelProducts.symmetric_gradient": QUADRATIC,
    "likelihood._tangents.tangent_products": QUADRATIC,
    "routes._block_whitener.BlockWhitener._attempt": EACH_BLOCK,
    "routes._block_pattern.BlockPattern.find": EACH_BLOCK,
    "routes._block_pattern._candidates": Growth(1, 1, 1),
    "fitting._level.Level._agreed": lambda level, *_: FIXED if level.is_exact else LINEAR,
    "sites._local_models.Neighbourhoods.__init__": FIXED,
    "sites._local_models.Neighbourhoods.fit": FIXED,
    "sites._ladder.Ladder.calibration": FIXED,
    "sites._ladder.Ladder._estimate": FIXED,
    "backends._checked._results": FIXED,
}
# Its matrix products are part of a kernel product.
BY_BLOCKS = "backends.triton._backend.TritonBackend._product_by_blocks"


class Work(NamedTuple):
    """A launch on a device. With a `source` it is a copy, and with no bytes the host waits for it."""

    device: torch.device
    operations: float = 0.0
    traffic: float = 0.0
    is_double: bool = False
    source: torch.device | None = None
    count_power: int = 0
    size_power: int = 0
    label: str = ""


def _operations(name, operands, results):
    size = max(own.numel() for own in results or operands)
    if name in ("mm", "addmm", "bmm", "baddbmm"):
        return 2 * size * operands[-1].shape[-2]
    if name in ("mv", "addmv", "dot"):
        return 2 * operands[-2].numel()
    if name in ("linalg_cholesky_ex", "cholesky_inverse"):
        return size * operands[0].shape[-1] / (3 if name == "linalg_cholesky_ex" else 1.5)
    if name in ("linalg_solve_triangular", "cholesky_solve"):
        return size * operands[0].shape[-1]
    if name.startswith("linalg_"):  # Such as an eigendecomposition.
        return 10 * operands[0].numel() * min(operands[0].shape[-2:]) ** ("norm" not in name)
    if name.startswith("embedding_bag"):
        return 2 * operands[1].numel() * operands[0].shape[1]
    return max(size, operands[0].numel() * (name not in GATHERS | SCATTERS)) * (40 if name in COSTLY else 2)


def _traffic(name, operands, results):
    if name in GATHERS or name.startswith("new_") or name.endswith("_like"):
        return 2 * results[0].nbytes
    if name in SCATTERS:
        return 3 * operands[-1].nbytes
    return sum(min(own.nbytes, own.untyped_storage().nbytes()) for own in operands + results)


class Ledger(Observer):
    """The `trace` of a pretend machine's work."""

    def __init__(self):
        self.trace, self._growth = [], LINEAR

    def _add(self, work, is_kernel=False):
        growth = self._growth
        size = growth.kernel_size if is_kernel else growth.size
        self.trace.append(work._replace(count_power=growth.count, size_power=size))

    def operation(self, device, name, operands, results):
        name, tensors = name.strip("_"), operands + results
        operands = operands or results
        is_double = any(own.dtype == torch.float64 for own in tensors)
        operations = 0 if name in SCATTERS else _operations(name, operands, results)
        self._add(Work(device, operations, _traffic(name, operands, results) + 1, is_double, label=name))

    def kernel(self, device, name, formula, dtype, entries, columns, traffic):
        """An input takes a difference and a multiply-add, and a gradient takes both again."""
        factors = [factor for term in formula for factor in term]
        inputs = sum(2 * (f.stop - f.start) for f in factors) * (2 if name == "gradient" else 1)
        instructions = inputs + sum(PROFILE[dtype][f.profile > 0] for f in factors) + columns
        if name == "compensated":
            instructions = (
                COMPENSATED[0] * inputs / 2 + COMPENSATED[1] * len(factors) + COMPENSATED[2] * columns
            )
        self._add(Work(device, 2 * instructions * entries, traffic, dtype == torch.float64, label=name), True)

    def copy(self, source, target, size):
        self._add(Work(target, traffic=size + 1, source=source, label="copy"))

    def wait(self, device):
        self._add(Work(device, label="wait"))

    def _growing(self, function, growth):
        @wraps(function)
        def marked(*arguments, **options):
            outer = self._growth
            own = growth(*arguments) if callable(growth) else growth or outer._replace(size=outer.kernel_size)
            self._growth = outer if outer == FIXED else own
            try:
                return function(*arguments, **options)
            finally:
                self._growth = outer

        return marked

    @contextmanager
    def marking_growth(self):
        with ExitStack() as stack:
            for path, growth in (GROWTHS | {BY_BLOCKS: None}).items():
                owner, name = f"gpytorch_adasap.{path}".rsplit(".", 1)
                function = inspect.getattr_static(owner := pkgutil.resolve_name(owner), name)
                marked = self._growing(getattr(function, "__func__", function), growth)
                is_bound = isinstance(function, classmethod)
                stack.enter_context(
                    mock.patch.object(owner, name, classmethod(marked) if is_bound else marked)
                )
            yield self

    def take(self):
        """The work since the last call."""
        trace, self.trace = self.trace, []
        return trace


class Price(NamedTuple):
    seconds: float
    float64: Counter  # The seconds of its launches on one GPU, by their labels.
    operations: float
    traffic: float
    launches: float

    @property
    def float64_share(self):
        return self.float64.total() / self.seconds


def price(trace, card, scale=1.0):
    """For `scale` times the rows. Each device has a queue, which the host fills in the order of the run."""
    clocks, float64, totals = Counter(), Counter(), [0.0, 0.0, 0.0]
    gpus = len({work.device for work in trace} - {CPU})
    for work in trace:
        device, count, size = work.device, scale**work.count_power, scale**work.size_power
        if not work.traffic:
            clocks[CPU] = max(clocks[CPU], clocks[device])
            continue
        clocks[CPU] += count * HOST_CALL
        if work.source is not None:  # A copy takes its turn in the queue of each GPU.
            ends = {device, work.source} - {CPU}
            done = max(clocks[own] for own in ends | {CPU}) + count * size * work.traffic / (ATTAINED * LINK)
            clocks.update({own: done - clocks[own] for own in ends})
        elif device == CPU:
            clocks[CPU] += count * size * work.traffic / (ATTAINED * HOST_BANDWIDTH)
        else:
            rate = card.float64 if work.is_double else card.float32
            busy = count * size * max(work.operations / rate, work.traffic / card.bandwidth) / ATTAINED
            clocks[device] = max(clocks[device], clocks[CPU]) + max(busy, count * LEAST_LAUNCH)
            float64[work.label] += work.is_double * busy / gpus
            amounts = count * size * work.operations, count * size * work.traffic, count
            totals = list(map(math.fsum, zip(totals, amounts, strict=True)))
    return Price(max(clocks.values()), float64, *totals)


def on_one_gpu(trace):
    """The same work with no second GPU, which is what a speed-up compares with."""

    def merged(device):
        return device if device in (None, CPU) else torch.device("cuda", 0)

    moved = (work._replace(device=merged(work.device), source=merged(work.source)) for work in trace)
    return [work for work in moved if work.device != work.source]
