"""Private: the log-determinant behind the marginal likelihood, and fitting on subsets."""
