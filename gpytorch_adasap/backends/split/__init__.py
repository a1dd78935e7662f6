"""The split product: near-linear time for kernels of distance in up to three dimensions.

Each term of the kernel is the sum of a *smooth part*, which a grid resolves, and a *near part*, which is zero
beyond a few cells. The smooth part is applied by splines and an FFT, and the near part is summed directly.

An *error* here is the norm of a typical row of the matrix's error. So a product's entries are off by about
that many times the root mean square of the vector. *Costs* are in the units of `policy/_rates.py`.
Vectors are the rows of float64 arrays.
"""
