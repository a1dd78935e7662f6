"""A posterior mean as a graph of plain torch operations."""
