"""Posteriors in files: the container, what it holds, and how a model takes it in."""
