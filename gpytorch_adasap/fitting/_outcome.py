"""What a fit leaves behind: a checked solve for the first prediction, and the hyperparameters' errors."""

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..hooks._strategy import hand_over
from ..posterior._solved import Solved, SolvedColumns
from ..solvers._solve import WarmStart
from ..support._devices import narrowed
from ..system._tolerances import solve_for_mean
from ._level import Level, Point, log_density
from ._newton import Summit


@torch.no_grad()
def finish(model: ExactGP, level: Level, point: Point) -> tuple[float, float]:
    """Move the model there, and return the log likelihood a row and its standard error.

    A mean may need a closer solve than a step did. It goes on from the step's, and most often makes no pass.
    """
    problems, value, errors, solves = level.read(point.position).problems, 0.0, 0.0, []
    for parts in point.parts:
        system, targets, x, hyperparameters = problems.pop(0)
        if not level.is_exact:
            weights, residual, *_ = solve_for_mean(
                system, targets, WarmStart(parts.weights, targets - parts.residual, 0.0)
            )
            parts = parts._replace(weights=weights, residual=residual)
            x, noise = x.detach().clone(), system.noise.variances.detach().to(x.dtype, copy=True)
            mean = SolvedColumns(weights, targets - residual, torch.float64, 0.0)
            solves.append(Solved(x, hyperparameters.detach(), noise, mean, is_from_fit=True))
        value += log_density(parts, targets)
        errors += targets.shape[1] * parts.logdet_error / 2  # They share their probes, so errors may add up.
    hand_over(model, solves)
    return value / level.count, errors / level.count


def estimates(model: ExactGP, level: Level, summit: Summit) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The hyperparameters' values and standard errors, by name."""
    coordinates, curvature = level.coordinates, summit.point.information
    values, roots = coordinates.values(summit.point.position), curvature.diagonal().clamp(min=0).sqrt()
    eigenvalues, vectors = torch.linalg.eigh((curvature / roots / roots[:, None]).nan_to_num(0.0, 0.0, 0.0))
    variances = (vectors.square() / eigenvalues.clamp(min=1e-14)).sum(1) * (1 + 1 / level.probes)
    rates = values.where(
        coordinates.is_log, summit.point.position.cosh().where(coordinates.is_signed_log, 1.0)
    )
    errors = variances.sqrt() / roots * rates
    names = {id(parameter): name.replace("raw_", "") for name, parameter in model.named_parameters()}

    def named(flat: Tensor) -> dict[str, Tensor]:
        pairs = zip(coordinates.parameters, coordinates.split(flat), strict=True)
        return {names[id(own)]: narrowed(part, own) for own, part in pairs if id(own) in names}

    return named(values), named(errors)
