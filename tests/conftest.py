import pytest
import torch
from placement import machine_with
from reference import switched


def pytest_addoption(parser):
    parser.addoption("--pretend-gpu", action="store_true", help="run the GPU tests on a pretend device")


@pytest.fixture(autouse=True)
def gpu_if_needed(request):
    marker = request.node.get_closest_marker
    if not marker("gpu") or torch.cuda.is_available():
        yield
    elif marker("hardware") or not (marker("always") or request.config.getoption("pretend_gpu")):
        pytest.skip("needs a CUDA device")
    else:
        pytest.importorskip("triton")
        with machine_with(1):
            yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def threaded():
    """`make test` gives each worker one thread, which would leave the threaded loops untried."""
    with switched(torch.set_num_threads, 2, torch.get_num_threads()):
        yield


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param
