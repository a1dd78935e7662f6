"""A model of accelerators, for machines that have none. Numbers are real, and all of them are on the CPU.

Each storage has a pretended device. The model refuses what CUDA or MPS would refuse, and runs out of memory.
It counts launches, copies and waits, and keeps a clock for each GPU's queue, on which only products
take time.
"""

import threading
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_adasap.backends.cpu._backend import CpuBackend
from gpytorch_adasap.kernels._formula import Factor

CPU = torch.device("cpu")
UNDECIDED = "made inside torch, beside whatever it meets"
WAITING = {"_local_scalar_dense", "nonzero", "equal", "allclose", "_linalg_check_errors", "_unique2"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def named(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    return CPU if device.type == "cpu" else torch.device(device.type, device.index or 0)


def _tensors(values):
    if isinstance(values, Tensor):
        return [] if values.is_sparse else [values]
    inner = (
        values.values() if isinstance(values, dict) else values if isinstance(values, list | tuple) else ()
    )
    return [leaf for own in inner for leaf in _tensors(own)]


class Observer:
    """Hears of all work, the CPU's too."""

    def operation(self, device, name, operands, results): ...

    def kernel(self, device, name, formula, dtype, entries, columns, traffic): ...

    def copy(self, source, target, size): ...

    def wait(self, device): ...


class Machine:
    """`counts` has the launches on each device, and the copies and waits of the host.

    `used` has the bytes on each GPU, and `peaks` the most that there have been.
    """

    def __init__(self, memory, observer):
        self.memory, self.observer, self.used, self.peaks = memory, observer, Counter(), Counter()
        self._places, self._pinned = weakref.WeakKeyDictionary(), weakref.WeakSet()
        self.counts, self.clocks, self.threads = Counter(), Counter(), set()
        self.current, self.product_time = named("cuda"), 0

    def place(self, tensor):
        return CPU if tensor.is_sparse else self._places.get(tensor.untyped_storage(), CPU)

    def settle(self, tensor, device):
        if getattr(device, "type", None) == "mps" and tensor.dtype == torch.float64:
            raise TypeError("MPS has no float64")
        if tensor.is_sparse:
            return tensor
        storage = tensor.untyped_storage()
        if getattr(device, "type", None) == "cuda" and self._places.get(storage) != device:
            self._allocate(storage, device)
        self._places[storage] = device
        return tensor

    def _allocate(self, storage, device):
        if self.used[device] + (size := storage.nbytes()) > self.memory:
            self.counts["out of memory"] += 1
            raise torch.cuda.OutOfMemoryError(f"{device} has no room for {size} bytes")
        self.used[device] += size
        self.peaks[device] = max(self.peaks[device], self.used[device])
        weakref.finalize(storage, self.used.subtract, {device: size})

    def launch(self, device, time=0):
        self.counts[device] += 1
        self.threads.add(threading.get_ident())
        self.clocks[device] = max(self.clocks[device], self.clocks[CPU]) + time
        self.product_time += time

    def wait(self, device):
        self.counts["waits"] += 1
        self.observer.wait(device)
        self.clocks[CPU] = max(self.clocks[CPU], self.clocks[device])

    def copy(self, tensor, target, non_blocking=False):
        source = self.place(tensor)
        if source in (target, UNDECIDED) or target is UNDECIDED:
            return
        self.counts["index copies" if tensor.dtype == torch.int64 and source == CPU else "copies"] += 1
        self.observer.copy(source, target, tensor.nbytes)
        if CPU not in (source, target):  # Torch makes each of the two queues wait for the other.
            self.clocks[source] = self.clocks[target] = max(self.clocks[own] for own in (source, target, CPU))
        elif target == CPU or not (non_blocking and tensor.untyped_storage() in self._pinned):
            self.wait(source if target == CPU else target)

    def pin(self, tensor):
        assert self.place(tensor) == CPU
        self.counts[f"pinned under {self.current}"] += 1
        self._pinned.add((copy := tensor.clone()).untyped_storage())
        return copy

    @contextmanager
    def selected(self, device):
        before, self.current = self.current, named(device)
        try:
            yield
        finally:
            self.current = before


@contextmanager
def _unobserved():
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield


class _Rules(TorchDispatchMode):
    """Sees every operation, those of backward passes too, and puts its results where its arguments are."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def _device_of(self, func, args, operands):
        machine, name = self.machine, func.overloadpacket.__name__
        if name == "copy_":
            machine.copy(args[1], machine.place(args[0]))
            operands = args[:1]
        elif name in INDEXING:  # Indices may be on the CPU, at the price of a copy.
            on_cpu = [index for index in _tensors(args[1]) if machine.place(index) == CPU]
            for index in on_cpu:
                machine.copy(index, machine.place(args[0]))
            operands = [own for own in operands if not any(own is index for index in on_cpu)]
        places = [machine.place(own) for own in operands]
        # A number on the CPU may meet any tensor, unless it is to be overwritten.
        pairs = enumerate(zip(operands, places, strict=True))
        bound = {p for i, (t, p) in pairs if p != CPU or t.dim() or (func._schema.is_mutable and i == 0)}
        if len(bound := bound - {UNDECIDED}) > 1:
            raise RuntimeError(f"{name} mixes the devices {sorted(map(str, bound))}")
        return next(iter(bound), UNDECIDED if UNDECIDED in places or not places else CPU)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        machine, name, kwargs = self.machine, func.overloadpacket.__name__, kwargs or {}
        with torch._C.DisableTorchFunction():
            operands = _tensors((args, kwargs))
            device, result = self._device_of(func, args, operands), func(*args, **kwargs)
            results, given = _tensors(result), {id(own.untyped_storage()) for own in operands}
            made = [own for own in results if id(own.untyped_storage()) not in given]
            for own in made + _tensors(args[:1]) * func._schema.is_mutable:
                machine.settle(own, device)
            is_work = (made or func._schema.is_mutable) and "empty" not in name and "squeeze" not in name
            if is_work and device is not UNDECIDED:
                machine.observer.operation(device, name, operands, results)
        if device not in (CPU, UNDECIDED):
            machine.counts["cdist"] += "cdist" in name  # It is slow on a GPU.
            if name.endswith(("mm", "mm_")) and result.dtype == torch.float32:
                machine.counts["products in TF32"] += torch.backends.cuda.matmul.allow_tf32
            if name in WAITING:
                machine.wait(device)
            elif is_work:
                machine.launch(device)
        return result


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, machine, device, non_blocking):
        with _unobserved():
            ctx.machine, ctx.source = machine, machine.place(tensor)
            machine.copy(tensor, device, non_blocking)
            return machine.settle(tensor.clone(), device)

    @staticmethod
    def backward(ctx, gradient):
        return _Transfer.apply(gradient, ctx.machine, ctx.source, False), None, None, None


class _Disguise(TorchFunctionMode):
    """Answers Python's questions about devices, and keeps the pretended ones from reaching torch."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def _seen(self, tensor):
        return CPU if (place := self.machine.place(tensor)) is UNDECIDED else place

    def _moved(self, tensor, *targets, device=None, dtype=None, non_blocking=False, **options):
        for target in targets:
            if isinstance(target, Tensor):
                device, dtype = self._seen(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif not isinstance(target, bool | None):
                device = target
        if device is not None and named(device) != self.machine.place(tensor):
            if "mps" in (named(device).type, self._seen(tensor).type) and dtype == torch.float64:
                raise TypeError("MPS has no float64")
            tensor = _Transfer.apply(tensor, self.machine, named(device), non_blocking)
        return tensor.to(dtype or tensor.dtype, **options)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        machine, kwargs = self.machine, dict(kwargs or {})
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if name in ("device", "is_cuda", "is_cpu") and func.__name__ == "__get__":
            return self._seen(args[0]) if name == "device" else name == f"is_{self._seen(args[0]).type}"
        if name == "as_tensor" and isinstance(args[0], Tensor):
            name = "to"
        if name in ("to", "cpu", "cuda"):
            return self._moved(args[0], None if name == "to" else name, *args[1:], **kwargs)
        if name == "pin_memory":
            return machine.pin(args[0])
        if name in ("numpy", "__array__") and self._seen(args[0]) != CPU:
            raise TypeError(f"NumPy cannot read a tensor on {self._seen(args[0])}")
        if name == "tolist" and self._seen(args[0]) != CPU:
            machine.wait(self._seen(args[0]))
        if name in ("numpy", "__array__", "tolist"):
            with _unobserved():
                return func(*args, **kwargs)
        if name == "__deepcopy__":
            with _unobserved():
                return machine.settle(func(*args, **kwargs), machine.place(args[0]))
        if (device := kwargs.get("device")) is not None and name != "_parse_to":
            return machine.settle(func(*args, **kwargs | {"device": CPU}), named(device))
        result, given = func(*args, **kwargs), _tensors(args)
        if name == "new_tensor":
            return machine.settle(result, self._seen(args[0]))
        for own in _tensors(result):
            if machine.place(own) is UNDECIDED and not any(machine.place(t) is UNDECIDED for t in given):
                machine.settle(own, self._seen(given[0]) if given else CPU)
        return result


class _Kernel:
    """Stands in for a Triton kernel, whose interpreter is too slow for a solve. It is one launch."""

    def __init__(self, machine, compute):
        self._machine, self._compute = machine, compute

    def __getitem__(self, grid):
        return self._launch

    def _launch(self, *arguments, **options):
        with _unobserved():
            *tensors, table, coefficients = _tensors(arguments)
            dtype = coefficients.dtype
            assert {self._machine.place(own) for own in _tensors(arguments)} == {self._machine.current}
            assert all(own.is_contiguous() for own in tensors)
            rows = table.tolist()
            terms = ([row for row in rows if row[5] == term] for term in range(len(coefficients)))
            formula = tuple(
                tuple(Factor(*row[:4], row[3] + row[4]) for row in term) for term in terms if term
            )
            out, *tables = tensors
            tables = [panels.mT.flatten(-3, -2).double() for panels in tables]
            if self._compute is _compensated:
                coefficients, *tables = (
                    t.double().unflatten(-1, (-1, 2)).sum(-1) for t in (coefficients, *tables)
                )
            self._compute(CpuBackend(formula, coefficients, 1), dtype, out, *tables)
            machine, name = self._machine, self._compute.__name__[1:]
            entries = out.numel() if name == "blocks" else out.shape[2] * len(tables[1])
            columns = tables[-1].shape[1] - tables[0].shape[1] * (name != "gradient")
            work = formula, dtype, entries, columns * (name != "blocks"), sum(own.nbytes for own in tensors)
            machine.observer.kernel(machine.current, name, *work)
            machine.launch(machine.current, entries * (name == "product"))


def _product(backend, dtype, out, a, sources):
    (_, width, height), (b, rhs) = out.shape, sources.tensor_split([a.shape[1]], dim=1)
    backend.multiplier(a[:height], dtype)(out[0], b.contiguous(), rhs[:, :width], 0.0)


def _compensated(backend, dtype, out, a, sources):
    _product(backend, torch.float64, out, a, sources)


def _blocks(backend, dtype, out, a, b):
    out.copy_(backend.blocks(a[:, : out.shape[1]], b[:, : out.shape[2]], dtype))


def _gradient(backend, dtype, out, a, b, left, right):
    a, left = a[: out.shape[2]], left[: out.shape[2]]
    in_points, in_coefficients = backend.gradient(a, b, left, right, dtype, 0.0)
    out[0, : a.shape[1]], out[0, a.shape[1] :, 0] = in_points.T, in_coefficients


@contextmanager
def machine_with(gpus, memory=40 << 30, triton=True, observer=None, capability=(8, 6)):
    """By default, its cards have slow float64."""
    machine, backward = Machine(memory, observer or Observer()), torch.autograd._engine_run_backward

    def disguised_backward(*arguments, **options):
        with _Disguise(machine):  # A mode is off inside the call that it is handling.
            return backward(*arguments, **options)

    patches = {
        "torch.cuda.device_count": lambda: gpus,
        "torch.cuda.current_device": lambda: machine.current.index,
        "torch.cuda.device": machine.selected,
        "torch.cuda.get_device_properties": lambda _: SimpleNamespace(
            total_memory=memory, name="a model", major=capability[0], minor=capability[1]
        ),
        "torch.cuda.mem_get_info": lambda device: (memory - machine.used[named(device)], memory),
        "torch.cuda.memory_allocated": lambda device: machine.used[named(device)],
        "torch.cuda.memory_reserved": lambda device: machine.used[named(device)],
        "torch.autograd._engine_run_backward": disguised_backward,
    }
    if gpus and triton:
        kernels = {
            "_products.product": _product,
            "_products.blocks": _blocks,
            "_compensated.compensated_product": _compensated,
            "_gradient.gradient": _gradient,
            "_gradient.lone_gradient": _gradient,
        }
        patches |= {f"gpytorch_adasap.backends.triton.{k}": _Kernel(machine, f) for k, f in kernels.items()}
    with ExitStack() as stack:
        for target, replacement in patches.items():
            stack.enter_context(mock.patch(target, replacement))
        with _Rules(machine), _Disguise(machine):
            yield machine
