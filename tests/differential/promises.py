"""What the docs promise of each kind of result, as checks that raise `Wrong`."""

import torch

EXACT_VARIANCE_ROWS = 1024
FURTHER_ESTIMATES = 12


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


def check_estimated_variances(found, variance, estimate_again):
    """The docs measure errors of up to 6% in the median, and 18% at the 95th percentile.

    Neighbouring points share their error, so one estimate may miss those figures by chance. Chance averages
    out over seeds, and a bias does not: `estimate_again(seed)` gives another estimate.
    """
    estimates = [found.detach().double()]
    errors = (estimates[0] / variance).log().abs()
    # 128 draws have a standard deviation of at most 0.125.
    require("the variance's median error", errors.median(), 0.2)
    require("the variance's largest error", errors.max(), 0.55)
    for seed in range(FURTHER_ESTIMATES):
        if errors.median() <= 0.06 and errors.quantile(0.95) <= 0.18:
            return
        estimates.append(estimate_again(seed).detach().double())
        errors = (torch.stack(estimates).mean(0) / variance).log().abs()
    require("the variance's median bias", errors.median(), 0.06)
    require("the variance's 95th percentile of bias", errors.quantile(0.95), 0.18)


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
