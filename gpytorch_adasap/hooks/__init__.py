"""Private: patches of GPyTorch that act inside a context, and the decision whether to serve a model.

Each hook takes the original function first, and calls it for anything that is not ours to serve.
"""
