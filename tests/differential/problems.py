"""Draws a model and its data."""

from dataclasses import dataclass

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods.gaussian_likelihood import _GaussianLikelihoodBase

from .formulas import Cauchy, noise_of, training_factor

SERVED_ROWS = 7600
# The share of draws with each number of rows. Up to 1,024, variances are exact, and so test little.
_ROWS = {150: 0.15, 400: 0.15, 1300: 0.4, 1700: 0.25, 2300: 0.05}


class Model(gpytorch.models.ExactGP):
    def forward(self, x):
        has_tasks = type(self.likelihood) is likelihoods.MultitaskGaussianLikelihood
        kind = MultitaskMultivariateNormal if has_tasks else MultivariateNormal
        return kind(self.mean_module(x), self.covar_module(x))


def pick(rng, **weights):
    return str(rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))


def logarithmic():
    """So that a parameter's gradient is in nats, whatever its size."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


@dataclass
class Problem:
    rows: int
    columns: int
    geometry: str
    likelihood: str
    mean: str
    batch: str
    targets: str
    dtype: torch.dtype
    scale: float  # Of the targets.
    offset: float  # In units of the scale.
    noise: float  # A variance, as a share of the kernel's.
    lengthscale: float
    kernel: str = ""

    @classmethod
    def draw(cls, rng, rows=None):
        likelihood = pick(rng, even=5, graded=2, few_precise=2, learnt_and_fixed=1, tasks=1)
        columns = int(rng.choice([1, 2, 3, 6, 12], p=[0.25, 0.3, 0.2, 0.17, 0.08]))
        is_small = rows is None and likelihood != "tasks"
        return cls(
            rows=rows or int(rng.choice(list(_ROWS), p=list(_ROWS.values()))),
            columns=columns,
            geometry=pick(rng, uniform=3, clusters=2, repeats=1, sorted=1),
            likelihood=likelihood if rows is None or likelihood != "tasks" else "even",
            mean=pick(rng, zero=2, constant=2, linear=1),
            batch=pick(rng, none=8, targets=1, kernels=1, tests=1) if is_small else "none",
            targets=pick(rng, prior=3, smooth=1),
            dtype=torch.float32 if rng.random() < 0.4 else torch.float64,
            scale=1.0 if rng.random() < 0.5 else 10 ** rng.uniform(-3, 3),
            offset=0.0 if rng.random() < 0.6 else 10 ** rng.uniform(0, 4),
            noise=10 ** rng.uniform(-8, 1),
            lengthscale=columns**0.5 * 10 ** rng.uniform(-1.3, 0),
        )

    @property
    def variant(self):
        """Of some likelihoods. It takes no random number, so that a seed keeps its other choices."""
        variants = {"tasks": ("independent", "correlated", "slopes")}
        if self.batch == "none":
            variants["graded"] = None, None, "predicted"
        return variants.get(self.likelihood, (None,) * 3)[int(1e6 * self.lengthscale) % 3]

    @property
    def tasks(self):
        return {None: 1, "predicted": 1, "slopes": self.columns + 1}.get(self.variant, 2)

    @property
    def falls_back(self):
        return self.likelihood == "tasks" and "cauchy" in self.kernel

    @property
    def is_ordinary(self):
        """Whether it is served, and its numbers are well within what its dtype holds."""
        least = self.noise * {"graded": 1e-2, "few_precise": 1e-4}.get(self.likelihood, 1)
        # Beside a user's kernel, a Matérn-1/2 runs in GPyTorch's own code, which halves its digits.
        is_halved = "cauchy" in self.kernel and "matern 0.5" in self.kernel
        floor = 1e-4 if self.dtype == torch.float32 else 1e-5 if is_halved else 1e-7
        return not self.falls_back and least / (1 + self.offset) ** 2 >= floor

    def inputs(self, rng, count):
        x = rng.random((count, self.columns))
        if self.geometry == "clusters":
            owner = rng.integers(4, size=count)
            clustered = x[owner] + 10 ** rng.uniform(-3, -1, 4)[owner, None] * rng.standard_normal(x.shape)
            x = np.where(owner[:, None] > 0, clustered, x)
        elif self.geometry == "repeats":
            x = x[rng.integers(max(1, count // 5), size=count)]
        elif self.geometry == "sorted":
            x = x[x[:, 0].argsort()]
        return torch.from_numpy(x)

    def _leaf(self, rng, batch, is_first):
        name = pick(rng, rbf=3, matern=5, rational=1, cauchy=0.4, periodic=1, linear=not is_first)
        self.kernel += f"{name} "
        if name == "linear":
            return kernels.LinearKernel(variance_constraint=logarithmic()).double()
        width = 1 if name == "periodic" or (not is_first and rng.random() < 0.4) else self.columns
        options = {"batch_shape": batch, "lengthscale_constraint": logarithmic()}
        options |= {"active_dims": [int(rng.integers(self.columns))]} if width < self.columns else {}
        options |= {"ard_num_dims": width} if rng.random() < 0.5 else {}
        options |= {"nu": float(rng.choice([0.5, 1.5, 2.5]))} if name == "matern" else {}
        kinds = {"rbf": kernels.RBFKernel, "matern": kernels.MaternKernel, "rational": kernels.RQKernel}
        kernel = (kinds | {"periodic": kernels.PeriodicKernel, "cauchy": Cauchy})[name](**options).double()
        kernel.lengthscale = self.lengthscale * torch.from_numpy(
            rng.uniform(0.7, 1.5, kernel.lengthscale.shape)
        )
        self.kernel += f"{options['nu']} " if name == "matern" else ""
        return kernel

    def _expression(self, rng, variance):
        batch = torch.Size([2] if self.batch == "kernels" else [])
        kernel = self._leaf(rng, batch, True)
        for _ in range(rng.choice(3, p=[0.6, 0.3, 0.1])):
            adds = rng.random() < 0.6
            self.kernel += "+ " if adds else "* "
            other = self._leaf(rng, batch, False)
            kernel = kernel + other if adds else kernel * other
        kernel = kernels.ScaleKernel(kernel, batch_shape=batch, outputscale_constraint=logarithmic()).double()
        return kernel.initialize(outputscale=torch.tensor(variance).double())

    def _slopes_kernel(self, rng):
        kind = kernels.RBFKernelGrad if rng.random() < 0.5 else kernels.Matern52KernelGrad
        self.kernel, lengthscales = kind.__name__, self.lengthscale * rng.uniform(0.7, 1.5, self.columns)
        kernel = kind(ard_num_dims=self.columns, lengthscale_constraint=logarithmic()).double()
        return kernel.initialize(lengthscale=torch.from_numpy(lengthscales))

    def _likelihood(self, rng, noise, rows):
        if self.variant == "correlated":
            likelihood = likelihoods.MultitaskGaussianLikelihood(
                2, 1, noise_constraint=logarithmic()
            ).double()
            return likelihood.initialize(
                noise=noise, task_noise_covar_factor=noise**0.5 * torch.tensor([[2], [-3]])
            )
        if self.likelihood == "tasks":
            likelihood = likelihoods.MultitaskGaussianLikelihood(self.tasks, noise_constraint=logarithmic())
            shares = (
                [0.5, 2] if self.variant != "slopes" else [0.5] + [2 / self.lengthscale**2] * self.columns
            )
            return likelihood.double().initialize(noise=noise / 2, task_noises=noise * torch.tensor(shares))
        if self.likelihood == "even":
            likelihood = likelihoods.GaussianLikelihood(noise_constraint=logarithmic()).double()
            return likelihood.initialize(noise=noise)
        if self.variant == "predicted":
            return self._predicted_noise(rng, noise)
        few = np.where(rng.random(rows) < 0.02, 1e-4, 1.0)
        shares = few if self.likelihood == "few_precise" else 10 ** rng.uniform(-2, 1, rows)
        learns = self.likelihood == "learnt_and_fixed"
        likelihood = likelihoods.FixedNoiseGaussianLikelihood(
            noise * torch.from_numpy(shares), learns, noise_constraint=logarithmic()
        ).double()
        return likelihood.initialize(second_noise=noise) if learns else likelihood

    def _predicted_noise(self, rng, noise):
        """Another model predicts its logarithm, from a few rows."""
        logarithms = noise.log() + torch.from_numpy(rng.uniform(-3, 2, 20))
        model = Model(self.inputs(rng, 20), logarithms, likelihoods.GaussianLikelihood())
        model.covar_module, model.mean_module = kernels.RBFKernel(), means.ConstantMean()
        model.double().requires_grad_(False).mean_module.requires_grad_().initialize(constant=noise.log())
        return _GaussianLikelihoodBase(likelihoods.HeteroskedasticNoise(model, None, logarithmic()))

    @torch.no_grad()
    def model(self, rng):
        tasks = self.tasks
        x, offset = self.inputs(rng, self.rows // tasks), self.offset * self.scale
        model = Model(
            x, None, self._likelihood(rng, torch.tensor(self.noise * self.scale**2).double(), len(x))
        )
        # Without a mean, a fit gives the kernel the offset's variance.
        is_absorbed = self.mean == "zero" and rng.random() < 0.5
        model.covar_module = self._expression(rng, self.scale**2 + is_absorbed * offset**2)
        if self.mean == "linear":
            model.mean_module = means.LinearMean(self.columns).double()
            model.mean_module.weights.mul_(self.scale)
            model.mean_module.bias.fill_(offset)
        elif self.mean == "constant":
            model.mean_module = means.ConstantMean().double().initialize(constant=offset)
        else:
            model.mean_module = means.ZeroMean()
        if self.variant == "slopes":
            model.covar_module.base_kernel, model.covar_module.active_dims = self._slopes_kernel(rng), None
        elif tasks > 1:
            model.covar_module = kernels.MultitaskKernel(model.covar_module, tasks, rank=1).double()
        if tasks > 1:
            model.mean_module = means.MultitaskMean(model.mean_module, tasks)
        batch = [2] if self.batch in ("targets", "kernels") else []
        if self.targets == "prior" and not is_absorbed and self.rows < SERVED_ROWS:
            y = (training_factor(model) @ torch.randn(*batch, len(x) * tasks, 1).double())[..., 0]
        else:
            phases = x.sum(1).repeat_interleave(tasks) / self.lengthscale + 6 * torch.rand(*batch, 1)
            deviations = noise_of(model).sqrt()
            y = self.scale * phases.sin() + deviations * torch.randn_like(phases)
        x = x.expand(2, -1, -1).clone() if self.batch == "targets" else x
        model.set_train_data(x, (y.view(-1, tasks) if tasks > 1 else y) + offset, strict=False)
        return model.to(self.dtype).eval()
