"""The paper's theorem at n = 1,000: dense sketch-and-project, with three ways to choose blocks."""

import numpy as np
from harness import Table, run
from results import curve
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from trial import shrunk

from gpytorch_adasap.solvers._adasap._blocks import tree_leaves

N, BLOCK, NOISES, TOPS = 1000, 100, (1.0, 1e-2, 1e-6), (10, 100, 1000)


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


def _iterates(matrix, y, blocks, steps):
    """The last iterate and the mean of the second half, after each step."""
    weights = np.zeros((steps + 1, N))
    for step, rows in zip(range(steps), blocks, strict=False):
        factor = cho_factor(matrix[np.ix_(rows, rows)])
        weights[step + 1] = weights[step]
        weights[step + 1, rows] += cho_solve(factor, y[rows] - matrix[rows] @ weights[step])
    return weights[1:], np.array([weights[t // 2 + 1 : t + 1].mean(0) for t in range(1, steps + 1)])


def _errors(noise, steps, repeats):
    """By the method, for each step and number of top directions. The last is the theorem's bound."""
    rng, counts = np.random.default_rng(0), np.arange(1, steps + 1)[:, None]
    x = rng.standard_normal((N, 4))
    matrix = np.exp(-cdist(x, x, "sqeuclidean") / 2) + noise * np.eye(N)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    y = vectors @ (values**0.5 * rng.standard_normal(N))
    exact, found = np.linalg.solve(matrix, y), {}
    for name, blocks in (("DPP", exact_dpp), ("uniform", uniform), ("leaves and pivots", leaves_and_pivots)):
        runs = np.array(
            [_iterates(matrix, y, blocks(x, values, vectors, rng), steps) for _ in range(repeats)]
        )
        errors = (((runs - exact) @ vectors) ** 2 * (values - noise)).cumsum(-1).mean(0) / (y @ exact)
        found[name], found[f"{name}, averaged"] = errors
    # The theorem's b is half of a block.
    smoothed = values[BLOCK // 2 :].sum() / (BLOCK // 2) / values
    return found | {"bound": np.minimum(8 * smoothed / counts, (1 - 1 / (2 * smoothed[-1])) ** (counts / 2))}


def subspace_error(arguments):
    """Squared RKHS error along the top eigenvectors after 512 steps, over ‖y‖² in the inverse's norm."""
    table, steps = Table(), shrunk(512, 4)
    drawn = np.unique(np.geomspace(1, steps, 30).round().astype(int))
    for noise in NOISES[: shrunk(None, 1)]:
        found = _errors(noise, steps, shrunk(8, 1))
        for method, errors in found.items():
            row = {"noise": f"{noise:g}", "blocks": method}
            row |= {f"top {top:,}": f"{errors[-1, top - 1]:.0e}" for top in TOPS}
            row["most of the bound"] = "" if method == "bound" else f"{(errors / found['bound']).max():.2f}"
            table.add(
                row | curve(steps=drawn, **{f"top {top:,}": errors[drawn - 1, top - 1] for top in TOPS})
            )


if __name__ == "__main__":
    run(__doc__, subspace_error, needs_data=False)
