"""One small model of each kind that the context serves, as (model, test inputs)."""

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from kernel_cases import Doubled
from reference import Model, data, gaussian_likelihood, matern, rbf

from gpytorch_adasap.solvers import Adasap

N = 400


def _points(*batch):
    return [torch.rand(*batch, 9, 3).double()]


class Deep(Model):
    def __init__(self, x, y):
        super().__init__(x, y)
        self.network = torch.nn.Sequential(
            torch.nn.Linear(3, 6), torch.nn.Tanh(), torch.nn.Linear(6, 2)
        ).double()

    def forward(self, x):
        return super().forward(3 * self.network(x))


class Nugget(Model):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).add_jitter(0.02))


class TwoMatrices(Model):
    def __init__(self, x, y):
        super().__init__(x, y)
        self.other = rbf(active_dims=[1]).double()

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x) + 2 * self.other(x))


class Hadamard(Model):
    def __init__(self, x, y):
        super().__init__((x, torch.randint(3, (len(x), 1))), y)
        self.tasks = kernels.IndexKernel(3, rank=1).double()

    def forward(self, x, task):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).mul(self.tasks(task)))


class Multitask(Model):
    def __init__(self, x, y, rank=0):
        kernel, mean = (
            kernels.MultitaskKernel(matern(), 2, rank=1),
            means.MultitaskMean(means.ConstantMean(), 2),
        )
        likelihood = likelihoods.MultitaskGaussianLikelihood(2, rank=rank)
        super().__init__(x, torch.stack([y, y.cos()], dim=-1), kernel, mean=mean, likelihood=likelihood)

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def tasks_model(x, tasks=3, kernel=None, noise=0.3, rank=1):
    """Its noise is strongly correlated between the tasks."""
    likelihood = (
        likelihoods.MultitaskGaussianLikelihood(
            tasks, rank=rank, noise_constraint=gpytorch.constraints.Positive()
        )
        .double()
        .initialize(noise=torch.tensor(noise**2 / 9))
    )
    if rank:
        likelihood.task_noise_covar_factor.data *= noise
    y = torch.stack([(x.sum(-1) * (2 + task)).sin() + x[:, 0] for task in range(tasks)], dim=-1)
    y = (
        y
        + likelihood(MultitaskMultivariateNormal(0 * y[:1], 1e-9 * torch.eye(tasks).double())).sample(
            x.shape[:1]
        )[:, 0]
    )
    kernel = kernel or kernels.MultitaskKernel(matern(), tasks, rank=1)
    return Tasks(x, y, kernel, mean=means.MultitaskMean(means.ConstantMean(), tasks), likelihood=likelihood)


class Tasks(Model):
    forward = Multitask.forward


def derivatives_model(x, kind=kernels.Matern52KernelGrad, rank=0, lengthscale=0.5):
    """Its values and gradients have different noise."""
    inputs = x.shape[-1]
    likelihood = (
        likelihoods.MultitaskGaussianLikelihood(inputs + 1, rank=rank).double().initialize(noise=0.005)
    )
    deviations = torch.tensor([0.1] + [0.4] * inputs).double()
    if not rank:
        likelihood.task_noises = deviations**2
    y = torch.cat([(4 * x).sin().sum(-1, keepdim=True), 4 * (4 * x).cos()], dim=-1)
    base = kind(ard_num_dims=inputs).initialize(lengthscale=lengthscale * torch.linspace(1, 1.5, inputs))
    y = y + deviations * torch.randn_like(y)
    return Tasks(x, y, kernels.ScaleKernel(base), mean=means.ConstantMeanGrad(), likelihood=likelihood)


class Hidden(kernels.Kernel):
    """Nothing tells that it ignores all inputs but two."""

    def forward(self, a, b, **params):
        return (-6 * (a[..., None, :2] - b[..., None, :, :2]).abs().sum(-1)).exp()


class Tanimoto(kernels.Kernel):
    offset = 0.0

    def forward(self, a, b, **params):
        shared = a @ b.mT
        either = a.square().sum(-1)[..., None] + b.square().sum(-1)[..., None, :] - shared
        return (shared + self.offset) / (either + self.offset)


def _batch_model():
    batch = torch.Size([2])
    kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=batch), batch_shape=batch)
    kernel.base_kernel.lengthscale = torch.tensor([0.3, 0.6]).view(2, 1, 1)
    likelihood = gaussian_likelihood([[0.05], [0.2]], batch_shape=batch)
    x, y = data(N)
    return Model(
        x, torch.stack([y, -y]), kernel, mean=means.ConstantMean(batch_shape=batch), likelihood=likelihood
    )


def _fixed_noise():
    noise = 10 ** (-4 * torch.rand(N).double())
    return Model(
        *data(N), likelihood=likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    )


def _shared_inputs():
    x, y = data(N)
    return Model(x.expand(3, -1, -1), y + torch.randn(3, 1).double())


def _mixture():
    kernel = kernels.SpectralMixtureKernel(2, ard_num_dims=1, active_dims=[1])
    return Model(*data(N), kernel + matern())


MODELS = {
    "plain": lambda: (Model(*data(N), matern(ard_num_dims=2, active_dims=[2, 0])), _points()),
    "linear mean": lambda: (Model(*data(N), rbf(), mean=means.LinearMean(3)), _points()),
    "fixed noise": lambda: (_fixed_noise(), _points()),
    "test batch": lambda: (Model(*data(N)), _points(4, 2)),
    "batch": lambda: (_batch_model(), _points()),
    "both batches": lambda: (_batch_model(), _points(3, 1)),
    "shared inputs": lambda: (_shared_inputs(), _points(3)),
    "composite": lambda: (
        Model(*data(N), kernels.PeriodicKernel() * rbf() + kernels.LinearKernel()),
        _points(),
    ),
    "rational": lambda: (Model(*data(N), kernels.ScaleKernel(kernels.RQKernel())), _points()),
    "mixture": lambda: (_mixture(), _points()),
    "subclass": lambda: (Model(*data(N), Doubled(active_dims=[1]) + matern()), _points()),
    "deep": lambda: (Deep(*data(N)), _points()),
    "nugget": lambda: (Nugget(*data(N)), _points()),
    "two matrices": lambda: (TwoMatrices(*data(N)), _points()),
    "hadamard": lambda: (Hadamard(*data(N)), [*_points(), torch.randint(3, (9, 1))]),
    "multitask": lambda: (Multitask(*data(N // 2)), _points()),
    "correlated noise": lambda: (tasks_model(data(N // 3)[0]), _points()),
    "derivatives": lambda: (derivatives_model(data(N // 4)[0]), _points()),
}


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.covar_module = matern()

    def forward(self, x):
        return MultivariateNormal(torch.zeros(len(x)), self.covar_module(x))


# For tests of what is built on small solves. It ends each in a pass or two.
ONE_BLOCK = Adasap(block_size=2048, num_pivots=0)
