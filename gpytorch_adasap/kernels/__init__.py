"""Private: a GPyTorch kernel as matrix-free products, one file a back end."""
