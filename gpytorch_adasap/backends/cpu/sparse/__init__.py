"""Loops for the near-linear route and for trees, in which each point meets only a few others."""
