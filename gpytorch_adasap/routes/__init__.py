"""Private: the dense and the near-linear route, and the cost model that picks one.

No other part of the package knows which route it is on. It asks its `Route` for what it needs.
"""
