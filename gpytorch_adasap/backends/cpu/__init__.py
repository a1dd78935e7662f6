"""The CPU back end: SIMD loops that numba compiles, which evaluate a kernel and use each entry at once.

The loops share these terms:

- *Targets* are the points behind a product's rows, and *sources* those behind its columns.
- A *panel* holds one SIMD vector of points, with shape (features, lanes). A loop keeps one panel of targets
  in registers and streams the sources past it, a *chunk* at a time.
- `picked` lists a chunk's sources: their row numbers in `picked[0]`, their flat offsets in `picked[1]`.
- `factors` is the kernel's `Formula` as a table, with a row (profile, first feature, end feature, term) for
  each factor. `coefficients` has a value for each term.
- A factor's *reach* is the squared distance beyond which it is negligible. An empty `reach` skips nothing.
- A call `loop(worker, workers, arguments)` handles every `workers`-th panel, so that threads share the work
  evenly when most is skipped.
"""
