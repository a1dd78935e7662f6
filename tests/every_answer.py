"""One check of every kind of answer, for real devices and pretended ones."""

import copy
import warnings

import gpytorch
import torch
from optimum import fresh_model
from reference import data, log_likelihood, posterior, relative

from gpytorch_adasap import adasap, fit


def flat_gradient(value, model):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, list(model.parameters()))])


def check_everything(model, test, device, **options):
    """Every kind of answer is right, and on the model's device. Returns the back ends that were used."""
    exact, test = copy.deepcopy(model).double(), test.requires_grad_()
    (mean, covariance), value = posterior(exact, test), log_likelihood(exact)
    slopes, gradient = torch.autograd.grad(mean.sum(), test)[0], flat_gradient(value, exact)
    model, at = model.to(device), test.to(device)
    with warnings.catch_warnings(), adasap(min_size=0, seed=0, num_variance_samples=32, **options) as run:
        warnings.simplefilter("error", RuntimeWarning)
        prediction = model(at)
        found = [prediction.mean, prediction.variance, prediction.covariance_matrix, prediction.sample()]
        found += torch.autograd.grad(prediction.mean.sum(), at)
        fantasy = model.get_fantasy_model(at[:2].detach(), found[0][:2].detach())(at)
        found += [fantasy.mean, fantasy.variance, fantasy.sample(), prediction.log_prob(found[0])]
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        found.append(mll(model(*model.train_inputs), model.train_targets))
        found.append(flat_gradient(found[-1], model))
    assert {result.device for result in found} == {at.device}
    found, deviations = [result.detach().cpu() for result in found], covariance.diagonal().sqrt()
    assert all(
        ((found[i] - mean) / deviations).abs().max() < bound for i, bound in ((0, 0.3), (3, 5), (5, 0.3))
    )
    assert relative(found[1], covariance.diagonal()) < 0.1 and relative(found[2], covariance) < 0.05
    assert (
        relative(found[4], slopes) < 0.02
        and abs(found[-2] - value) < 0.02
        and relative(found[-1], gradient) < 0.1
    )
    return {report.backend for report in run.reports}


def check_fit(device, **options):
    """A fit ends at the optimum, with its model and figures on the device."""
    model = fresh_model(*data(150, 2, dtype=torch.float32)).to(device)
    report = fit(model, min_size=0, seed=0, **options)
    assert {own.device for own in report.standard_errors.values()} == {model.train_targets.device}
    assert report.converged
    return model.cpu()
