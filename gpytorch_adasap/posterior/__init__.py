"""Private: the posterior mean, variances and sample paths."""
