"""The cost model's rates. Routes and plans are chosen by counting operations at these, and never by a clock.

They are nanoseconds on two CPU cores, and only their ratios matter. `benchmarks/rates.py` measures them.
"""

from typing import NamedTuple


class Rates(NamedTuple):
    # A dense product, for each entry.
    entry: float = 0.55  # Evaluating one term of the kernel.
    entry_column: float = 0.03  # Multiplying it by one column.
    uncompiled_entry: float = 4.4  # Evaluating a kernel in torch.
    # ADASAP's block solves, for each row of a pass.
    blocks: float = 5000.0
    blocks_column: float = 60.0
    # A Cholesky factor.
    operation: float = 0.022  # One float64 operation of a matrix product.
    reading: float = 0.66  # Reading the factor for a solve, for each entry of the matrix.
    # A split product.
    planning: float = 5e7  # Choosing its plans and setting them up, whatever the number of rows.
    near_entry: float = 0.5  # What an entry of the near part costs on top of a dense one.
    near_row: float = 15.0  # Finding the rows that are near one row.
    grid_byte: float = 2.2  # Convolving one column, for each byte of the grid.
    spline_point: float = 12.0  # Moving one value between a point and the grid,
    spline_line: float = 1.0  # and for each line of grid nodes that the point touches.
    sorting_out: float = 15.0  # Picking out one value, where some points lie off the grid.
    folding: float = 3.0  # Moving one value between a row and its place, for one feature of a product.
    # Vecchia's preconditioner, for each row.
    sparse_factor: float = 8000.0
    preconditioning: float = 100.0  # For each column of a pass.

    def entry_cost(self, columns: int, terms: int = 1) -> float:
        return self.entry * terms + self.entry_column * columns


RATES = Rates()
# An H200 beside its own host, from `benchmarks/gpu.py routes`. Its block solves wait on their launches.
GPU_SPEED, GPU_BLOCK_SPEED = 500, 4
SLOW_FLOAT64 = 32  # On most other cards, by their published rates, float64 costs so many times more again.
