"""Models off the common path get stock code's answer, from us or with a warning."""

import copy
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.warnings import PerformanceWarning
from reference import Model, data, matern, posterior, relative

from gpytorch_adasap import adasap


class Featured(Model):
    def __init__(self, x, y, features):
        super().__init__(x, y)
        self.features = features

    def forward(self, x):
        return super().forward(self.features(x))


def recurrent():
    network = torch.nn.GRU(1, 2, batch_first=True).double()
    return lambda t: 3 * network(t)[0]


# Each with whether the training rows keep their features when later times follow them.
COUPLINGS = {
    "since the first": (lambda: lambda t: t - t.amin(-2, keepdim=True), True),
    "running sum": (lambda: lambda t: t.cumsum(-2) / 100, True),
    "recurrent": (recurrent, True),
    "by the last": (lambda: lambda t: t / t.amax(-2, keepdim=True), False),
}


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("name", COUPLINGS)
def test_rows_that_see_one_another(name, batch):
    times, (make, is_causal) = torch.linspace(1, 2, 300).double()[:, None], COUPLINGS[name]
    model, test = Featured(times, times[:, 0].mul(9).sin(), make()), 2 + torch.rand(*batch, 5, 1).double() / 9
    expected = copy.deepcopy(model)(test)
    with adasap(min_size=100, tolerance=1e-7) as run, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = model(test)
        assert (
            relative(found.mean, expected.mean) < 1e-4 and relative(found.variance, expected.variance) < 1e-3
        )
    is_served = is_causal and not batch
    assert bool(run.reports) == is_served != any(entry.category is PerformanceWarning for entry in caught)


def test_the_check_covers_each_set_of_test_inputs():
    x, y = data(300, 1)
    model = Featured(x, y, lambda t: t - t.min())
    with adasap(min_size=100) as run:
        model(x[:5])
        with pytest.warns(PerformanceWarning, match="each row"):
            found = model(x[:5] - 2).mean
    assert run.reports and relative(found, copy.deepcopy(model).train().eval()(x[:5] - 2).mean) < 1e-9


class Powered(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.register_buffer("width", torch.tensor(1.0))
        self.power = 1

    def forward(self, a, b, **params):
        return (1 + self.covar_dist(a, b, square_dist=True) / self.width) ** -self.power


class Stretched(Model):
    def __init__(self):
        x, y = data(300)
        likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(y, 0.05))
        super().__init__(x, y, Powered(), likelihood=likelihood)
        self.register_buffer("stretch", torch.tensor(1.0))
        self.shift = 0.0

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x) + self.shift, self.covar_module(x * self.stretch))


EDITS = {
    "noise assigned": lambda model: setattr(model.likelihood, "noise", model.likelihood.noise * 20),
    "noise in place": lambda model: model.likelihood.noise_covar.noise.mul_(20),
    "targets assigned": lambda model: setattr(model, "train_targets", -model.train_targets),
    "targets in place": lambda model: model.train_targets.neg_(),
    "targets through numpy": lambda model: model.train_targets.numpy().fill(2),
    "inputs assigned": lambda model: setattr(model, "train_inputs", (model.train_inputs[0].flip(0),)),
    "inputs in place": lambda model: model.train_inputs[0].data.mul_(2),
    "buffer": lambda model: model.stretch.fill_(3),
    "attribute": lambda model: setattr(model, "shift", 30.0),
    "kernel's buffer": lambda model: model.covar_module.width.fill_(0.1),
    "kernel's attribute": lambda model: setattr(model.covar_module, "power", 5),
}


@pytest.mark.parametrize("name", EDITS)
def test_cached_solves_follow_every_edit(name):
    model, x = Stretched(), torch.rand(5, 3).double()
    with adasap(min_size=0, tolerance=1e-7) as run:
        model(x), model(x)
        EDITS[name](model)
        found = model(x).mean
    assert len(run.reports) == 2 and relative(found, posterior(model, x)[0]) < 1e-5


def test_a_prediction_is_unmoved_by_later_edits():
    model, x = Model(*data(300)), torch.rand(5, 3).double()
    expected = posterior(model, x)[1].diagonal()
    with adasap(min_size=0):
        prediction = model(x)
    model.train_inputs[0].mul_(5), x.add_(1), model.likelihood.initialize(noise=3.0)
    assert relative(prediction.variance, expected) < 1e-2


def test_integer_test_inputs():
    model, x = Model(*data(300)), torch.eye(3).long()
    with adasap(min_size=0, tolerance=1e-7) as run:
        found = model(x).mean
    assert run.reports and relative(found, posterior(model, x)[0]) < 1e-5


class Embedded(kernels.Kernel):
    def __init__(self):
        super().__init__(active_dims=[0])
        self.table = torch.nn.Embedding(4, 2, max_norm=1.0)

    def forward(self, a, b, **params):
        return self.table(a[..., 0].mul(4).long()).clone() @ self.table(b[..., 0].mul(4).long()).clone().mT


class Undeclared(kernels.Kernel):
    """It has a batch of parameters, and an empty `batch_shape`."""

    def __init__(self):
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor([1.0, 9.0]).view(2, 1, 1))

    def forward(self, a, b, **params):
        return (-self.rates * self.covar_dist(a, b, square_dist=True)).exp()


def test_a_kernel_that_changes_its_own_weights():
    model, x = Model(*data(300), Embedded() * matern()), torch.rand(5, 3).double()
    with adasap(min_size=0, tolerance=1e-7) as run:
        found = model(x).mean
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        mll(model(*model.train_inputs), model.train_targets).backward()
    assert len(run.reports) == 2 and model.covar_module.kernels[0].table.weight.grad.abs().sum() > 0
    assert relative(found, posterior(model, x)[0]) < 1e-4


def test_a_kernel_with_an_undeclared_batch():
    (x, y), test = data(300), torch.rand(5, 3).double()
    model = Model(x.expand(2, -1, -1), y.expand(2, -1), Undeclared())
    with adasap(min_size=0, tolerance=1e-7) as run:
        found = model(test).mean
    assert len(run.reports) == 2 and relative(found, posterior(model, test)[0]) < 1e-5
