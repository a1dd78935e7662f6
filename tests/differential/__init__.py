"""Random programs on random models, judged against float64 Cholesky."""
