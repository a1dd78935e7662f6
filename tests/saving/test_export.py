import pytest
import torch
from models import MODELS
from processes import python
from reference import LargestTensor, Model, data, matern, posterior

from gpytorch_adasap import adasap, export_mean

KINDS = [name for name in MODELS if name not in ("subclass", "derivatives", "test batch", "both batches")]


@pytest.mark.parametrize("name", KINDS)
def test_it_gives_the_mean_at_any_number_of_rows(name):
    model, inputs = MODELS[name]()
    inputs = [x.reshape(-1, x.shape[-1]) for x in inputs]
    module = export_mean(model, tolerance=1e-8)
    for count in (1, 9):
        own = [x[:count] for x in inputs]
        with torch.no_grad():
            expected, shape = posterior(model, *own)[0], model.train().eval()(*own).mean.shape
        assert torch.allclose(module(*own), expected.view(shape), atol=1e-5)


def test_it_exports_and_runs_with_torch_alone(tmp_path):
    model, points = Model(*data(7500, 4, dtype=torch.float32), matern(1.5, ard_num_dims=4)), torch.rand(50, 4)
    with torch.no_grad(), adasap() as run:
        expected, module = model(points).mean, export_mean(model)
    with LargestTensor() as largest:
        module(points)
    assert len(run.reports) == 1 and largest.entries < 7500 * len(points)
    program = torch.export.export(module, (points[:5],), dynamic_shapes=({0: torch.export.Dim("rows")},))
    torch.export.save(program, tmp_path / "mean.pt2")
    torch.save((module, points, expected), tmp_path / "pickled")
    model.covar_module.outputscale = 9.0
    script = """
import sys
sys.modules.update(dict.fromkeys(["gpytorch_adasap", "gpytorch", "linear_operator", "numba"]))
import torch
module, points, expected = torch.load("pickled", weights_only=False)
for own in (module, torch.export.load("mean.pt2").module()):
    print(own(points).dtype, float((own(points) - expected).abs().max()) < 1e-3, own(points[:1]).shape)
"""
    assert python("-c", script, folder=tmp_path).splitlines() == ["torch.float32 True torch.Size([1])"] * 2
    assert torch.allclose(module(points), expected, atol=1e-3)


def test_it_has_gradients():
    model, points = Model(*data(300)), torch.rand(4, 3).double().requires_grad_()
    means = export_mean(model, tolerance=1e-8)(points), posterior(model, points)[0]
    assert torch.allclose(*(torch.autograd.grad(own.sum(), points)[0] for own in means), atol=1e-4)


def test_a_branch_that_was_not_traced_gives_nan_and_no_wrong_mean():
    class Clipped(Model):
        def forward(self, x):
            return super().forward(x.clamp(max=2) if (x > 2).any() else x)

    model, points = Clipped(*data(200)), torch.tensor([[0.5, 0.5, 0.5], [0.5, 3, 0.5]]).double()
    module = export_mean(model, tolerance=1e-8)
    assert torch.isclose(module(points[:1]), posterior(model, points[:1])[0], atol=1e-5)
    assert module(points).isnan().all()


def test_what_cannot_be_exported_gets_a_clear_error():
    class ThroughNumpy(Model):
        def forward(self, x):
            return super().forward(torch.from_numpy(x.detach().numpy() ** 2))

    with pytest.raises(TypeError, match="Doubled is not among the kernels"):
        export_mean(MODELS["subclass"]()[0])
    with pytest.raises(TypeError, match="export_mean cannot serve this model.*trace"):
        export_mean(ThroughNumpy(*data(200)))
