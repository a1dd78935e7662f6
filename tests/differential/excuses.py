"""Which results a warning excuses. It has to be about the solve behind them."""

from linear_operator.utils.warnings import PerformanceWarning

from gpytorch_adasap import ConvergenceWarning

from .promises import Wrong

_PREDICTIONS = {"mean", "variance", "samples"}
# By a solve's purpose. Samples include the mean, and a fantasy model rests on its parent's covariance.
_RESULTS = {
    "mean": {"mean", "samples"},
    "variances": {"variance"},
    "samples": {"samples"},
    "covariance": _PREDICTIONS,
    "likelihood": {"likelihood"},
}
# Of the warnings that are about no solve.
_SUBJECTS = {
    "may move predictions": {"mean", "samples"},
    "stimated variances": {"variance"},
    "rounds its own entries": _PREDICTIONS,
    "may move the likelihood": {"likelihood"},
    "log-determinant": {"likelihood"},
}
# A step of training can bring this about. A result with no solve of ours is stock code's, and may be wrong.
_FALLBACK = "because its task noise is singular"


def doubted_results(caught, reports, unjudged=0):
    """The kinds of result that some warnings cast doubt on, given the reports of the same calls.

    So many of the reports are of `unjudged` steps, which came before the judged result.
    """
    messages = [str(entry.message) for entry in caught if entry.category is ConvergenceWarning]
    missed = [report for report in reports if not report.converged]
    if missed and not messages:
        raise Wrong(f"a solve missed its tolerance with no warning: {missed[0]}")
    fallbacks = (str(entry.message) for entry in caught if entry.category is PerformanceWarning)
    if not reports[unjudged:] and any(_FALLBACK in message for message in fallbacks):
        return _PREDICTIONS | {"likelihood"}
    named = (kinds for words, kinds in _SUBJECTS.items() if any(words in message for message in messages))
    return set().union(*named, *(_RESULTS.get(report.purpose, ()) for report in missed))
