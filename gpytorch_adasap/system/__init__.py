"""Private: one checked system (K + D) W = Y or a batch of them, its gradients, and how well to solve it."""
