"""Private: the checks and timings of `python -m gpytorch_adasap`."""
