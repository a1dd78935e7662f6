"""Adam, for a model with too many parameters for Newton's method: on random subsets, then on all rows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._coordinates import Coordinates
from ._level import Level

_BATCH_ROWS = 512
_MOST_PARAMETERS = 256  # For each matrix of a batch. Newton's method needs a column for each.
# Where torch keeps its layers that have weights, or that act otherwise in training.
_LAYER_HOMES = {"linear", "conv", "rnn", "sparse", "transformer", "batchnorm", "normalization", "dropout"}
_WEIGHTS_RATE, _LOG_RATE = 0.01, 0.05
_BATCH_STEPS, _BATCH_WINDOW, _WINDOW = 600, 40, 5
_PLATEAU = 5  # In tolerances a row: a window of steps must gain so much on the one before.


def is_layer(module: torch.nn.Module) -> bool:
    """Whether it is one of torch's layers, or derives from one."""
    homes = (kind.__module__.removeprefix("torch.nn.modules.") for kind in type(module).__mro__)
    return not _LAYER_HOMES.isdisjoint(homes)


def without_network(
    owner: torch.nn.Module, parameters: dict[str, Tensor], matrices: int
) -> dict[str, Tensor]:
    """Those that are left for Newton's method."""
    in_layers = {id(own) for module in owner.modules() if is_layer(module) for own in module.parameters()}
    kept = {name: own for name, own in parameters.items() if id(own) not in in_layers}
    while sum(own.numel() for own in kept.values()) > _MOST_PARAMETERS * matrices:
        del kept[max(kept, key=lambda name: kept[name].numel())]
    return kept


def _ascend(
    levels: Callable[[], Level],
    position: Tensor,
    rates: Tensor,
    window: int,
    max_steps: int,
    plateau: float,
    on_step: Callable[[Level, float], bool],
) -> tuple[Tensor, bool]:
    """The last position, and whether the values had levelled off. The rate halves when they first do."""
    scaled, values, halvings = position / rates, [], 0  # Adam moves each entry by about its own rate.
    optimiser = torch.optim.Adam([scaled], lr=1.0, maximize=True)
    for step in range(1, max_steps + 1):
        level = levels()
        coordinates, last = level.coordinates, position
        position = level.shards.broadcast((scaled * rates).clamp(coordinates.lower, coordinates.upper))
        try:
            value, scaled.grad = level.slope(position)
        except ValueError:
            if step == 1:
                raise
            return last, False
        values.append(value / level.count)
        if not on_step(level, values[-1]):
            break
        if step % window == 0 and step > window:
            before, now = np.reshape(values[-2 * window :], (2, window)).mean(1)
            if now < before + plateau:
                if (halvings := halvings + 1) == 2:
                    return position, True
                optimiser.param_groups[0]["lr"] /= 2
        scaled.copy_(position / rates)
        optimiser.step()
    return position, False


def train_network(
    coordinates: Coordinates,
    level_of: Callable[[Tensor | None], Level],
    size: int,
    seed: int,
    tolerance: float,
    max_steps: int,
    on_step: Callable[[Level, float], bool],
) -> bool:
    """Move the model, and say whether its likelihood has levelled off. `level_of` takes the rows."""
    position, rng, plateau = coordinates.read(), np.random.default_rng([seed, 5]), _PLATEAU * tolerance
    rates = torch.full_like(position, _WEIGHTS_RATE).masked_fill(coordinates.is_log, _LOG_RATE)

    def batch() -> Level:
        return level_of(torch.from_numpy(np.sort(rng.choice(size, min(size, _BATCH_ROWS), replace=False))))

    position, is_level = _ascend(batch, position, rates, _BATCH_WINDOW, _BATCH_STEPS, plateau, on_step)
    if size > _BATCH_ROWS:
        whole = level_of(None)
        position, is_level = _ascend(lambda: whole, position, rates / 4, _WINDOW, max_steps, plateau, on_step)
    coordinates.move_model(position)
    return is_level
