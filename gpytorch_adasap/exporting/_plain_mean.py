"""A copy of a model whose predictions use plain torch alone, so that they can be traced."""

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..hooks._strategy import PredictionStrategy, prediction_from
from ..kernels._formula_kernel import FormulaKernel
from ..posterior._posterior import SystemPosterior
from ..support._checks import Unsupported

# A graph has no loop, so each chunk of training rows is written out. Only one is in memory at a time.
_LEAST_CHUNK, _MOST_CHUNKS = 1024, 64


def _update(part: SystemPosterior, x: Tensor, chunks: int) -> Tensor:
    """K(x, X) times the mean's weights, in float64."""
    system, mean = part.system, part.solved.mean
    assert mean is not None
    points, step = part.embed(x)[:, None], max(_LEAST_CHUNK, -(-system.size // chunks))
    pieces = zip(system.points.split(step), mean.weights.split(step), strict=True)
    first, *others = (system.function.paired(system.coefficients, points, rows) @ own for rows, own in pieces)
    return sum(others, first)


def make_plain(copy: ExactGP, strategy: PredictionStrategy) -> None:
    """Have a private `copy` predict with the solves of the original's `strategy`. Its variances are NaN."""
    problem, posterior = strategy.problem, strategy.posterior
    if not isinstance(problem.function, FormulaKernel):
        raise Unsupported(f"{problem.function.name} is not among the kernels that have a formula")
    chunks = max(4, _MOST_CHUNKS // len(posterior.parts))

    def predict(self: ExactGP, *inputs: Tensor) -> MultivariateNormal:
        rows = problem.alone(self, list(inputs), strategy.scope)
        pairs = zip(posterior.parts, posterior.of_each_system(rows.x), strict=True)
        update = posterior.by_element([_update(part, x, chunks) for part, x in pairs])
        shape = torch.broadcast_shapes(update.shape, rows.mean.shape)
        unknown = DiagLinearOperator(torch.full(shape, torch.nan, dtype=rows.x.dtype, device=rows.x.device))
        return prediction_from(problem.prior, rows, update, unknown)

    copy.__class__ = type(type(copy).__name__, (type(copy),), {"__call__": predict})
