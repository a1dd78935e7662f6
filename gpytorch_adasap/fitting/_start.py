"""A start that suits the data's units. From GPyTorch's own, unscaled data gives no slope to follow.

No kernel is known by name. Each parameter is nudged, to see which spread or variance it scales.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels._formula import NOT_STATIONARY, evaluate
from ..kernels._formula_kernel import FormulaKernel
from ..system._system import System
from ._coordinates import Coordinates
from ._objective import Reading

_NUDGE = 0.5
# A parameter scales a spread, or a variance, that goes as at least this power of it.
_SCALES_SPREAD, _SCALES_VARIANCE = 0.2, 1e-5
_SPREAD = 0.7  # Of all columns of the points together.
# Of the targets' variance. With too little noise, the best lengthscale would be so short as to act as noise.
_NOISE_SHARES = 0.1, 0.7
_ZOOMS = [4.0**power for power in (0, -1, 1, 2, 3, 4, 5)]


def _sizes(system: System) -> tuple[Tensor, Tensor]:
    """The variances of the noise and of each term, and the spread of each column that sets distances."""
    function, points, coefficients = system.function, system.points, system.coefficients
    diagonals, spreads = [system.noise.variances], function.geometry(points).std(0, correction=0)
    if not isinstance(function, FormulaKernel):
        diagonals.append(function.paired(coefficients, points, points))
    for number, term in enumerate(function.formula) if isinstance(function, FormulaKernel) else ():
        own = torch.cat([coefficients[number, None], coefficients[1:]])
        diagonals.append(evaluate((term,), own, points, points, paired=True))
        for factor in (factor for factor in term if factor.profile in NOT_STATIONARY):
            spreads[factor.columns] = 0
    return torch.stack(diagonals).mean(1).cpu(), spreads.cpu()


def _measured(reading: Reading) -> tuple[Tensor, Tensor]:
    """The logarithms of all `_sizes`, and all targets."""
    sizes = torch.cat([part for problem in reading.problems for part in _sizes(problem.system)])
    return sizes.log(), torch.cat([problem.targets.flatten() for problem in reading.problems]).cpu()


def _wanted(reading: Reading, targets: Tensor, noise_share: float) -> tuple[Tensor, Tensor]:
    """The logarithms that the sizes should have for these targets, and which of them are spreads."""
    sizes, is_spread, counts = [], [], [problem.targets.numel() for problem in reading.problems]
    for problem, own in zip(reading.problems, targets.split(counts), strict=True):
        variances, spreads = _sizes(problem.system)
        terms, columns = len(variances) - 1, max(1, int((spreads > 0).sum()))
        noise = noise_share * float(own.var(correction=0))
        sizes += [noise, *[(float(own.square().mean()) - noise) / terms] * terms]
        sizes += [_SPREAD / math.sqrt(columns)] * len(spreads)
        is_spread += [False] * len(variances) + [True] * len(spreads)
    return targets.new_tensor(sizes).log(), torch.tensor(is_spread, device="cpu")


def _least_squares(matrix: Tensor, rhs: Tensor, scales: Tensor) -> Tensor:
    """The solution that is least in these `scales`. A column of zeros gets no weight."""
    scales = scales.where(matrix.any(0), 0.0)
    return torch.linalg.pinv(matrix * scales, rtol=1e-6) @ rhs * scales


@torch.no_grad()
def scaled_starts(read: Callable[[Tensor], Reading], coordinates: Coordinates, start: Tensor) -> list[Tensor]:
    """With the mean fitted by least squares, and variances like what it leaves of the targets'.

    The first two have lengthscales like the inputs' spread, and the others have multiples of those.
    """
    values, is_scale = coordinates.values(start), coordinates.is_log | coordinates.is_signed_log
    sizes, targets = _measured(first := read(start))

    def moved(change: Tensor) -> Tensor:
        return coordinates.position_of((values * change.exp()).where(is_scale, values + change))

    powers, trends = sizes.new_zeros(len(sizes), len(start)), targets.new_zeros(len(targets), len(start))
    nudges = _NUDGE * (1 + values.abs() + targets.abs().mean()).masked_fill(is_scale, 1.0)
    nudges = nudges.where(moved(nudges) < coordinates.upper, -nudges)
    for index, nudge in enumerate(nudges.diag()):
        try:
            new_sizes, new_targets = _measured(read(moved(nudge)))
        except ValueError:
            continue
        change = (new_sizes - sizes).nan_to_num(0.0, 0.0, 0.0) / nudge[index]
        if is_scale[index]:
            powers[:, index] = change
        elif not change.any():
            trends[:, index] = (targets - new_targets) / nudge[index]
    to_mean = _least_squares(trends, targets, 1 / trends.norm(dim=0))
    wanted = [_wanted(first, targets - trends @ to_mean, share) for share in _NOISE_SHARES]
    is_spread = wanted[0][1]
    powers *= powers.abs() > torch.where(is_spread, _SCALES_SPREAD, _SCALES_VARIANCE)[:, None]
    # The variances in a sum all change by one factor, and factors of variances by its root.
    rates = torch.ones_like(values).masked_fill(coordinates.is_signed_log, 0.5)
    scales = (rates / powers.norm(dim=0)).sqrt()
    # Where part of a variance is fixed, it is the other part that should have the wanted size.
    shares = (powers.abs() @ rates).clamp(max=1).masked_fill(is_spread | ~powers.any(1), 1.0)
    powers, gaps = (
        powers / shares[:, None],
        [(own - sizes - shares.log()).nan_to_num(0, 0, 0) for own, _ in wanted],
    )
    zooming, *scalings = (_least_squares(powers, own, scales) for own in (is_spread.double(), *gaps))
    return [moved(to_mean + own + math.log(zoom) * zooming) for zoom in _ZOOMS for own in scalings]
