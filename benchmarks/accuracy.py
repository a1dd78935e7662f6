"""Our answers at the default settings, against float64 Cholesky on every data set."""

import gpytorch
import torch
from exact import exact_backward, exact_posterior
from harness import Table, clock, isolated, run
from problems import HYPERPARAMETERS, chosen, load
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gpytorch_adasap import adasap


@torch.no_grad()
def predictions(arguments):
    """8,000 rows and up to 2,000 test points. The mean's error is in posterior standard deviations."""
    table = Table()
    for name in chosen(arguments, *HYPERPARAMETERS):
        data = load(arguments.data, name, arguments.rows or 8000)
        (mean, variance), noise = exact_posterior(data), data.hyper["noise"]
        with adasap(seed=0) as solves:
            found = data.model()(data.x_test)
        shifts, errors = (found.mean - mean).abs() / variance.sqrt(), (found.variance / variance - 1).abs()
        gap = data.nll(found.mean, found.variance + noise) - data.nll(mean, variance + noise)
        table.add(
            {
                "data": name,
                "passes": round(solves.reports[0].passes),
                "mean error, median": f"{shifts.median():.4f}",
                "99th percentile": f"{shifts.quantile(0.99):.3f}",
                "variance error, median": f"{errors.median():.1%}",
                "95th percentile": f"{errors.quantile(0.95):.1%}",
                "NLL difference": f"{gap:+.4f}",
            }
        )


def fits(arguments):
    """`fit_gpytorch_mll` on a default SingleTaskGP at 7,600 rows, scored by Cholesky in nats a row.

    Exact L-BFGS-B steps from our end point, on the parameters' logarithms, show what was left to gain.
    """
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    table = Table()
    for name in chosen(arguments, *HYPERPARAMETERS):
        data = load(arguments.data, name, arguments.rows or 7600, dtype=torch.float64)
        model = SingleTaskGP(data.x, data.y[:, None], input_transform=Normalize(data.x.shape[1]))
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        with adasap(seed=0) as solves, clock() as ours:
            fit_gpytorch_mll(mll)
        losses = _exact_steps(mll.train(), 8 if len(data.x) < 10_000 else 5)
        table.add(
            {
                "data": name,
                "our loss": f"{losses[0]:.3f}",
                "left to gain": f"{losses[0] - min(losses):.4f}",
                "evaluations": len(solves.reports),
                "our whole fit, s": ours.seconds,
                "one stock step, s": isolated(_stock_step, data)["seconds"],
            }
        )


def _stock_step(data):
    from botorch.models import SingleTaskGP

    model = SingleTaskGP(data.x, data.y[:, None])
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with clock() as timer:
        mll(model(*model.train_inputs), model.train_targets).backward()
    return {"seconds": timer.seconds}


def _exact_steps(mll, count):
    """The losses that about `count` exact evaluations meet."""
    from botorch.optim.utils import get_parameters_and_bounds

    named, bounds = get_parameters_and_bounds(mll)
    floors = [float(bounds.get(name, [0])[0]) for name, value in named.items() for _ in value.flatten()]
    floors, parameters, losses = torch.tensor(floors).double(), list(named.values()), []
    logarithmic = floors > 0

    def loss_and_gradient(position):
        values = torch.tensor(position).exp().where(logarithmic, torch.tensor(position))
        vector_to_parameters(values, parameters)
        mll.zero_grad()
        losses.append(exact_backward(mll).item())
        gradient = parameters_to_vector(parameter.grad for parameter in parameters)
        return losses[-1], (gradient * values.where(logarithmic, 1.0)).numpy()

    start = parameters_to_vector(parameters).detach()
    start, limits = start.log().where(logarithmic, start), [(floor, None) for floor in floors.log().tolist()]
    minimize(loss_and_gradient, start.numpy(), jac=True, bounds=limits, options={"maxfun": count - 1})
    return losses


if __name__ == "__main__":
    run(__doc__, predictions, fits)
