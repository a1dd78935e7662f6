"""Private: a GPyTorch kernel as a function of plain tensors, a formula where possible; random features."""
