"""Private: posterior means, variances and sample paths, from tensors and a system."""
