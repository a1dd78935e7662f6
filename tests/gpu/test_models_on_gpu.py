"""Models, solvers and torch's settings on a real GPU, against Cholesky."""

import copy
from dataclasses import replace

import pytest
import torch
import torch.distributed as dist
from differential import large
from differential.programs import ACCEPTED, NEAR_LINEAR_SEEDS, run_draw
from every_answer import check_everything, check_fit
from models import MODELS
from optimum import shortfall
from reference import Model, data, matern, noisy, posterior, relative, residuals, switched

from gpytorch_adasap import AdasapLinearOperator, adasap
from gpytorch_adasap.solvers import PCG, SDD, Adasap, Vecchia

# A back end that fails its trial gives this warning, and a slower one would then pass the test.
pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("error:.*missing or broken")]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("device", "options", "backend"),
    [
        ("cuda", {}, "triton"),
        ("cpu", {"devices": "all"}, "triton"),
        ("cuda", {"devices": ["cuda:0"] * 2}, "triton"),
        ("cpu", {"devices": ["cuda:0", "cpu"]}, "triton+numba"),
        ("cuda", {"backend": "torch"}, "torch"),
    ],
)
def test_every_answer_wherever_the_model_is(device, options, backend, dtype):
    model, test = Model(*data(3000, dtype=dtype)), torch.rand(20, 3, dtype=dtype)
    with switched(torch.set_float32_matmul_precision, "high", "highest"):
        assert check_everything(model, test, device, **options) == {backend}


@pytest.mark.parametrize(("device", "options"), [("cuda", {}), ("cpu", {"devices": "all"})])
def test_a_fit(device, options):
    assert shortfall(check_fit(device, **options)) < 0.003


@pytest.mark.hardware
def test_keops():
    pytest.importorskip("pykeops")
    model, test = Model(*data(3000, dtype=torch.float32)), torch.rand(20, 3)
    assert check_everything(model, test, "cuda", backend="keops") == {"keops"}


@pytest.mark.hardware
def test_on_a_stream_of_the_users():
    with torch.cuda.stream(torch.cuda.Stream()):
        assert check_everything(Model(*data(3000)), torch.rand(20, 3).double(), "cuda") == {"triton"}


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model(name):
    model, inputs = MODELS[name]()
    mean, covariance = posterior(model, *inputs)
    with adasap(min_size=0, tolerance=1e-7) as run:
        found = model.cuda()(*(tensor.cuda() for tensor in inputs))
    assert run.reports and relative(found.loc.cpu(), mean) < 1e-5
    assert relative(found.covariance_matrix.cpu(), covariance) < 1e-3
    assert relative(found.variance.flatten().cpu(), covariance.diagonal(dim1=-1, dim2=-2).flatten()) < 1e-3


@pytest.mark.parametrize(
    "solver", [Adasap(), Adasap.paper(block_size=500), SDD(step_size=1.0, block_size=100), PCG(), Vecchia()]
)
def test_each_solver_and_its_checkpoint_on_the_cpu(solver, tmp_path):
    kernel, (x, y) = matern(lengthscale=0.03), data(2000, 2, dtype=torch.float32)
    options, passes = {"solver": solver, "checkpoint": tmp_path / "solve", "tolerance": 0.01}, []
    for device in ("cuda", "cpu"):
        operator = AdasapLinearOperator.from_kernel(
            copy.deepcopy(kernel).to(device), x.to(device), 1.0, **options
        )
        assert residuals(noisy(kernel, x, 1.0), operator.solve(y.to(device)).cpu(), y) < 0.011
        passes.append(operator.reports[0].passes)
    assert passes[1] <= 1 < passes[0]


@pytest.mark.hardware
def test_a_group_of_one_under_nccl(tmp_path):
    dist.init_process_group("nccl", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        options = {"process_group": dist.group.WORLD, "devices": "all"}
        assert check_everything(Model(*data(1500)), torch.rand(6, 3).double(), "cpu", **options) == {"triton"}
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("seed", [*range(30), 499, *range(NEAR_LINEAR_SEEDS, NEAR_LINEAR_SEEDS + 4)])
def test_a_random_program(seed):
    outcome, account = run_draw(seed, "cuda")
    assert outcome in ACCEPTED, account


@pytest.mark.parametrize("judge", [large.judge_predictions, large.judge_training])
@pytest.mark.parametrize("problem", large.PROBLEMS, ids=lambda problem: problem.name)
@pytest.mark.hardware
def test_a_large_problem_at_the_default_settings(problem, judge):
    judge(replace(problem, device="cuda"))
