"""Loops over dense blocks of kernel entries: products, gradients, factors and random features."""
