"""Private: `fit`, which climbs a model's marginal likelihood by Newton steps on ever more of its rows."""
