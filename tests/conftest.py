import pytest
import torch
from reference import switched


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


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
