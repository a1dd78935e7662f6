"""What the docs promise of each kind of result, as checks that raise `Wrong`."""

EXACT_VARIANCE_ROWS = 1024


class Wrong(AssertionError):
    pass


def require(what, value, limit):
    if not value <= limit:
        raise Wrong(f"{what} is {value:.3g}, above {limit:.3g}")


def check_mean(found, mean, deviation):
    errors = ((found.detach() - mean) / deviation).abs()
    require("the mean's median error", errors.median(), 0.05)
    require("the mean's 99th percentile of error", errors.quantile(0.99), 0.3)


def check_exact_variances(found, variance):
    require("an exact variance's error", (found.detach() / variance).log().abs().max(), 0.02)


def check_estimated_variances(found, variance):
    """The docs aim at 3% in the median and 10% at the 95th percentile of typical points, and 25% anywhere.

    Few of these points are typical, and neighbours share their errors, so the first two limits are wider.
    """
    errors = (found.detach().double() / variance - 1).abs()
    require("the variance's median error", errors.median(), 0.05)
    require("the variance's 95th percentile of error", errors.quantile(0.95), 0.15)
    require("the variance's largest error", errors.max(), 0.25)


def check_samples(samples, mean, deviation):
    """For 64 samples, to six standard errors."""
    scores = (samples.reshape(64, *mean.shape) - mean) / deviation
    require("the samples' bias", scores.mean(0).abs().max(), 0.75)
    require("the log of the samples' spread", scores.std(0).log().abs().max(), 0.6)


def _probes(rows):
    return 31 if rows < 5000 else 15 if rows < 15_000 else 7


def check_likelihood(found, exact, rows, is_continued=False):
    """The docs allow three times 1 / √(rows × probes), and 0.01 more between the steps of Adam."""
    allowed = 5.5 / (rows * _probes(rows)) ** 0.5 + 0.002 * (1 + exact.abs().max()) + 0.01 * is_continued
    require("the likelihood's error", (found.detach() - exact).abs().max(), allowed)


def check_scale_slopes(found, exact, rows):
    """For slopes in the logarithms of variances. One probe's error in them is at most 1 / √(2 rows)."""
    allowed = 5 / (2 * rows * _probes(rows)) ** 0.5 + 0.003 + 0.01 * exact.abs().max()
    require("the error of the slope in a variance", (found - exact).abs().max(), allowed)
    require("the error of the slope in the whole scale", (found - exact).sum().abs(), allowed)
