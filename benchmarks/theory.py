"""The paper's theorem at n = 1,000: dense sketch-and-project, with three ways to choose blocks."""

import numpy as np
import plots
from harness import Table, run
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from gpytorch_adasap.solvers._adasap._blocks import tree_leaves

N, BLOCK, NOISE, STEPS, REPEATS, TOPS = 1000, 100, 1e-2, 128, 4, (10, 100, 1000)


def uniform(x, values, vectors, rng):
    while True:
        yield rng.choice(N, BLOCK, replace=False)


def exact_dpp(x, values, vectors, rng):
    """Blocks of a fixed size, with probability proportional to their determinant."""
    # Logarithms of the elementary symmetric polynomials of the first i eigenvalues.
    table, logs = np.full((N + 1, BLOCK + 1), -np.inf), np.log(values)
    table[:, 0] = 0
    for i in range(N):
        table[i + 1, 1:] = np.logaddexp(table[i, 1:], logs[i] + table[i, :-1])
    while True:
        chosen = []
        for i, draw in zip(reversed(range(N)), np.log(rng.random(N)), strict=True):
            left = BLOCK - len(chosen)
            if left and draw < logs[i] + table[i, left - 1] - table[i + 1, left]:
                chosen.append(i)
        basis, found, rows = vectors[:, chosen], np.zeros((BLOCK, N)), []
        leverage = (basis**2).sum(1)
        for k in range(BLOCK):
            row = leverage.clip(min=0).cumsum().searchsorted(rng.random() * leverage.clip(min=0).sum())
            found[k] = (basis @ basis[row] - found[:k, row] @ found[:k]) / leverage[row] ** 0.5
            leverage -= found[k] ** 2
            rows.append(row)
        yield np.array(rows)


def leaves_and_pivots(x, values, vectors, rng):
    pivots, rest = np.split(rng.permutation(N), [BLOCK // 2])
    while True:
        leaves = tree_leaves(x, rest, BLOCK // 2, rng)
        for index in rng.permutation(len(leaves)):
            yield np.concatenate([pivots, leaves[index]])


def _iterates(matrix, y, blocks):
    """The last iterate and the mean of the second half, after each step."""
    weights = np.zeros((STEPS + 1, N))
    for step, rows in zip(range(STEPS), blocks, strict=False):
        weights[step + 1] = weights[step]
        weights[step + 1, rows] += cho_solve(
            cho_factor(matrix[np.ix_(rows, rows)]), y[rows] - matrix[rows] @ weights[step]
        )
    return weights[1:], np.array([weights[t // 2 + 1 : t + 1].mean(0) for t in range(1, STEPS + 1)])


def subspace_error(arguments):
    """Squared RKHS error along the top eigenvectors after 128 steps, over ‖y‖² in the inverse's norm."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((N, 4))
    matrix = np.exp(-cdist(x, x, "sqeuclidean") / 2) + NOISE * np.eye(N)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    y = vectors @ (values**0.5 * rng.standard_normal(N))
    exact, steps = np.linalg.solve(matrix, y), np.arange(1, STEPS + 1)
    curves = {}
    for sampler in (uniform, exact_dpp, leaves_and_pivots):
        runs = np.array([_iterates(matrix, y, sampler(x, values, vectors, rng)) for _ in range(REPEATS)])
        errors = (((runs - exact) @ vectors) ** 2 * (values - NOISE)).cumsum(-1).mean(0) / (y @ exact)
        name = sampler.__name__.replace("_", " ").replace("dpp", "DPP")
        curves[name], curves[f"{name}, tail-averaged"] = errors
    smoothed = values[BLOCK // 2 :].sum() / (BLOCK // 2) / values
    linear = (1 - 1 / (2 * smoothed[-1])) ** (steps / 2)
    curves["the theorem's bound"] = np.minimum(8 * smoothed / steps[:, None], linear[:, None])
    (figure, axes), table = plots.grid(1, len(TOPS)), Table()
    for index, (label, curve) in enumerate(curves.items()):
        table.add({"blocks": label} | {f"top {top}": f"{curve[-1, top - 1]:.1e}" for top in TOPS})
        for axis, top in zip(axes[0], TOPS, strict=True):
            axis.loglog(
                steps, curve[:, top - 1], "--" if index % 2 else "-", color=f"C{index // 2}", label=label
            )
            axis.set(title=f"top {top}", xlabel="steps", ylabel="squared error")
    plots.save(figure, arguments.results / "theory.png")


if __name__ == "__main__":
    run(__doc__, subspace_error, needs_data=False)
