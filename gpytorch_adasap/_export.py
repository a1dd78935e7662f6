"""`export_mean`: a model's posterior mean as a module that needs torch alone."""

from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from .context._scope import entered_scope
from .exporting._plain_mean import make_plain
from .saving._models import evaluating, exact_models, latest_options, solved_strategy
from .settings import adasap
from .support._checks import Unsupported
from .support._copying import frozen_copy
from .support._guards import full_precision
from .support._rows import spread_rows

_CHECKED_ROWS = 64
_SPREAD_ERROR, _ROUNDING = (
    0.01,
    1e-5,
)  # Of the means' range and size. The model's own products may be float32.


def _mean(model: Any, *inputs: Tensor) -> Tensor:
    return (model.posterior(*inputs) if hasattr(model, "posterior") else model(*inputs)).mean


def _some_inputs(copy: torch.nn.Module) -> list[Tensor]:
    """Training rows as the user gave them. In evaluation mode, BoTorch holds them transformed."""
    inputs = exact_models(copy.train())[0].train_inputs
    rows = torch.from_numpy(spread_rows(inputs[0].shape[-2], _CHECKED_ROWS))
    copy.eval()
    return [x.detach()[(0,) * (x.dim() - 2)][rows] for x in inputs]


def _exported(model: torch.nn.Module, options: dict[str, Any]) -> torch.nn.Module:
    from .exporting._tracing import for_any_rows  # Importing torch's tracer takes a noticeable time.

    copy = frozen_copy(model, "it").requires_grad_(False)
    inputs, members = _some_inputs(copy), exact_models(model)
    options = latest_options(members[0]) | options | {"min_size": 0}
    with adasap(**options):
        for member, own in zip(members, exact_models(copy), strict=True):
            strategy = solved_strategy(member, entered_scope(), variances=False)
            strategy.problem.at(member, [x[..., :2, :] for x in member.train_inputs], strategy.scope)
            make_plain(own, strategy)
        expected = _mean(model, *inputs)
    axis = -2 if hasattr(model, "posterior") else -len(strategy.problem.prior.event_shape)
    try:
        with full_precision():
            module = for_any_rows(lambda *tables: _mean(copy, *tables), inputs)
            found = module(*inputs)
    except Exception as error:  # A user's `forward` can defeat the tracer in many ways.
        raise Unsupported(f"its `forward` cannot be traced ({type(error).__name__}: {error})") from error
    lowest, highest = expected.aminmax(dim=axis, keepdim=True)
    allowed = _SPREAD_ERROR * (highest - lowest) + _ROUNDING * expected.abs()
    if found.shape != expected.shape or not ((found - expected).abs() <= allowed).all():
        raise Unsupported(
            "a trace of it gives other means. Its `forward` may branch on the inputs' values or leave torch, "
            "or its outcome transform may need variances"
        )
    return module


@torch.inference_mode(False)
@torch.no_grad()
def export_mean(model: torch.nn.Module, **options: Any) -> torch.nn.Module:
    """The posterior mean as a plain module, which `torch.export` accepts and which runs without this package.

    It takes a table of shape (rows, inputs), and gives `model(x).mean`, or for a BoTorch model
    `model.posterior(x).mean`. It keeps the model's dtype and device, and later edits do not reach it.

    Args:
        model: An `ExactGP` with training data and a fast-path kernel, or a BoTorch model list of them.
        options: Those of `adasap`, for a mean that has not been solved for yet.
    """
    exact_models(model)
    if not (isinstance(model, ExactGP) or hasattr(model, "posterior")):
        raise TypeError("This list of models has no single mean. Export each of its members.")
    try:
        with evaluating(model):
            return _exported(model, options)
    except Unsupported as reason:
        raise TypeError(f"export_mean cannot serve this model: {reason}.") from reason.__cause__
