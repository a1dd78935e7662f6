import threading

import gpytorch
import numpy as np
import pytest
import torch
from reference import Model, data, log_likelihood, matern, noisy, posterior, relative, residuals
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.backends._torch import TorchBackend
from gpytorch_adasap.matrix._columns import Columns, Placement
from gpytorch_adasap.matrix._matrix import KernelMatrix
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.solvers import PCG, SDD, Adasap

GPUS = torch.cuda.device_count()
needs_gpu = pytest.mark.skipif(GPUS == 0, reason="needs a CUDA device")


def everything(model, test, **options):
    with adasap(min_size=0, seed=0, **options) as run:
        prediction = model.eval()(test)
        results = [prediction.mean, prediction.variance, prediction.sample()]
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        results.append(mll(model(*model.train_inputs), model.train_targets))
        results.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(results[-1], list(model.parameters()))])
        )
    assert len(run.reports) == 4
    return results


@pytest.mark.parametrize(("n", "lengthscale"), [(1111, 0.4), (1111, 0.01), (70, 0.4)])
def test_three_uneven_shards_give_the_answer_of_one(n, lengthscale):
    model, test = Model(*data(n, 2), matern(lengthscale=lengthscale)), torch.rand(20, 2).double()
    one, three = everything(model, test), everything(model, test, devices=["cpu"] * 3)
    assert all(relative(*pair) < 5e-3 for pair in zip(three, one, strict=True))
    assert relative(three[0], posterior(model, test)[0]) < 5e-3


@pytest.mark.parametrize("solver", [Adasap.paper(block_size=150), SDD(step_size=1.0, block_size=50), PCG()])
@pytest.mark.parametrize(
    "kernel", [matern(lengthscale=0.2), gpytorch.kernels.PiecewisePolynomialKernel() + matern()]
)
def test_every_solver_and_back_end_shards(kernel, solver):
    x, y = data(330)
    operator = AdasapLinearOperator.from_kernel(kernel.double(), x, 1.0, solver=solver, devices=["cpu"] * 3)
    assert residuals(noisy(kernel, x, 1.0), operator.solve(y), y) < 1.02e-3


def test_shards_run_at_once():
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(Shards([torch.device("cpu")] * 3).on_each_device(lambda _: barrier.wait())) == [0, 1, 2]


def test_no_tensor_lands_on_the_default_device():
    model, test = Model(*data(1100)), torch.rand(5, 3).double()
    expected = everything(model, test)
    with torch.device("meta"):
        found = everything(model, test)
    assert all(torch.equal(*pair) for pair in zip(found, expected, strict=True))


class OneDevice(TorchDispatchMode):
    """Refuses to mix devices where CUDA would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        operands = (
            [args[0], args[2:3]] if name in ("index", "index_put_") else [] if name == "copy_" else args
        )
        if len({t.fake_device for t in tree_leaves(operands) if hasattr(t, "fake_device") and t.shape}) > 1:
            raise RuntimeError(f"{name} mixes devices")
        return func(*args, **(kwargs or {}))


def test_a_step_keeps_each_tensor_on_its_device():
    # Fake tensors can be copied from one device to another, with no hardware and no data.
    devices = [torch.device("cpu"), torch.device("meta")]
    with FakeTensorMode(allow_non_fake_inputs=True), OneDevice():
        shards, matrix = Shards(devices), object.__new__(KernelMatrix)
        matrix.shards, matrix.size, matrix.can_skip, matrix._multipliers = shards, 300, True, {}
        matrix.points, matrix.noise = torch.ones(300, 2).double(), torch.ones(300).double()
        matrix.placement = Placement(np.arange(300), shards)
        scales = [torch.ones(1, device=device).double() for device in devices]
        matrix._backends = [TorchBackend(lambda c, a, b: c * a @ b.T, scale) for scale in scales]
        shards.on_each_device = lambda work: [work(0), work(1)]
        columns, rows = matrix.placement.scatter(torch.ones(300, 4)), np.arange(40, 200)
        located = matrix.placement.locate(rows)
        values = columns.take(located)
        matrix.subtract_columns([(columns, 1.0), (columns.clone(), 2.0)], located, values, torch.float32)
        columns.add_(columns.clone(), columns.dot(columns))
        results = [values, matrix.rows_product(located, columns), matrix.sketch(rows, values, torch.float32)]
        assert [part.device for part in columns.parts] == devices
        assert all(result.device == shards.main_device for result in results)
        with pytest.raises(RuntimeError, match="device"):
            columns.add_(Columns(matrix.placement, [torch.ones_like(p, device="cpu") for p in columns.parts]))


@needs_gpu
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("start", "devices"), [("cuda", None), ("cpu", "all"), ("cuda", ["cuda:0"] * 2)])
def test_cuda(start, devices, dtype):
    model, test = Model(*data(3000, dtype=dtype)), torch.rand(20, 3, dtype=dtype)
    (mean, covariance), value = posterior(model, test), log_likelihood(model)
    found = everything(model.to(start), test.to(start), devices=devices)
    assert all(result.device.type == start for result in found)
    assert relative(found[0].cpu(), mean) < 5e-3 and relative(found[1].cpu(), covariance.diagonal()) < 0.2
    assert abs(found[3].cpu() - value) < 0.01
