"""`fit`: from a model with raw data to one with tuned hyperparameters."""

from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP

from .context._scope import entered_scope
from .fitting._fit import MAX_STEPS, run_fit
from .hooks._routing import serve_at_any_size
from .report import FitReport
from .settings import adasap
from .support._checks import Unsupported, check_integer


def fit(model: ExactGP, *, max_steps: int = MAX_STEPS, **options: object) -> FitReport:
    """Maximise a model's marginal likelihood in place, and leave the model in evaluation mode.

    The objective is that of `ExactMarginalLogLikelihood`, with priors and constraints, over all parameters
    that require a gradient. It needs no context, and no start that suits the data's units. An error leaves
    the model as it was, and an interruption leaves the best parameters so far. Afterwards, `adasap` serves
    the model's predictions at any size, unless it is given a `min_size`.

    Args:
        model: An `ExactGP` with training data, of a kind that `adasap` serves. It may have any size.
        max_steps: The most evaluations of the likelihood on all rows. A fit that needs more warns.
        options: Those of `adasap`. The fit ends when no step promises to gain `tolerance` nats a row.
    """
    if not isinstance(model, ExactGP) or not model.train_inputs or model.train_targets is None:
        raise TypeError("model must be a gpytorch.models.ExactGP with training data.")
    check_integer("max_steps", max_steps, 1)
    was_training = model.training
    with adasap(**options):  # type: ignore[arg-type]
        scope, mll = entered_scope(), ExactMarginalLogLikelihood(model.likelihood, model)
        try:
            parameters = {name: own for name, own in mll.train().named_parameters() if own.requires_grad}
            report, _ = run_fit(mll, scope, parameters, max_steps)
        except BaseException as reason:
            model.train(was_training)
            if isinstance(reason, Unsupported):
                raise TypeError(f"fit cannot serve this model: {reason}.") from None
            raise
    serve_at_any_size(model.eval())
    return report
