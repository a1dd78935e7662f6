"""A marginal likelihood's maximum by L-BFGS on a float64 Cholesky factor, and models to fit."""

import copy

import gpytorch
import torch
from gpytorch import kernels
from reference import Model, log_likelihood


def fresh_model(x, y, kind=kernels.MaternKernel):
    """At GPyTorch's starting values."""
    kernel = kernels.ScaleKernel(kind(ard_num_dims=x.shape[1]))
    return Model(x, y, kernel, likelihood=gpytorch.likelihoods.GaussianLikelihood())


def waves(x, count=3000):
    """A draw from the prior of an RBF kernel with unit lengthscales."""
    frequencies, phases, heights = (
        torch.randn(x.shape[1], count),
        6.283 * torch.rand(count),
        torch.randn(count),
    )
    parts = ((part @ frequencies.double() + phases).cos() @ heights.double() for part in x.split(500))
    return torch.cat(list(parts)) * (2 / count) ** 0.5


def exact_objective(model, values_of=None):
    """With priors, for a row. The parameters may be the `values_of` a twin."""
    if values_of is not None:
        model = copy.deepcopy(model)
        model.load_state_dict(values_of.state_dict())
    log_prior = sum(law.log_prob(read(module)).sum() for _, module, law, read, _ in model.named_priors())
    return log_likelihood(model).mean() + log_prior / model.train_targets.numel()


def exact_fit(model, evaluations=40):
    """Returns the best value that it met."""
    parameters, values = [own for own in model.parameters() if own.requires_grad], []
    search = torch.optim.LBFGS(
        parameters, max_iter=evaluations, max_eval=evaluations, line_search_fn="strong_wolfe"
    )

    def closure():
        search.zero_grad()
        (loss := -exact_objective(model)).backward()
        values.append(-loss.item())
        return loss

    search.step(closure)
    return max(values)


def shortfall(model, evaluations=20):
    """What an exact search from the model's parameters still gains."""
    return exact_fit(copy.deepcopy(model).double(), evaluations) - exact_objective(model).item()
