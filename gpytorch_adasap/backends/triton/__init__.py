"""The default back end on CUDA: fused Triton kernels, which launch without waiting.

A *separation* is what a profile is a function of: a squared distance, or an inner product. A kernel reads the
formula from a table, so one compiled variant serves every formula that has the same profiles.
"""
