"""Private: the marginal likelihood of a system, its gradient, and what one training step hands the next."""
