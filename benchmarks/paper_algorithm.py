"""The paper's ADASAP, line by line, with dense matrices. It shares no code with the package.

Where the pseudocode and its authors' code differ, this follows the code, as docs/paper.md says.
"""

import torch

POWER_ITERATIONS = 10


def _nystrom(block, probe):
    """Eigenvectors and eigenvalues of the approximation."""
    omega = torch.linalg.qr(probe).Q
    shift = torch.finfo(block.dtype).eps * (omega.T @ block @ omega).trace()
    sketch = block @ omega + shift * omega
    upper = torch.linalg.cholesky(omega.T @ sketch, upper=True)
    root = torch.linalg.solve_triangular(upper, sketch, upper=True, left=False)
    vectors, singular, _ = torch.linalg.svd(root, full_matrices=False)
    return vectors, (singular**2 - shift).clamp(min=0)


def _step_size(whitened, vector):
    """One over the top eigenvalue."""
    for _ in range(POWER_ITERATIONS):
        previous = vector / vector.norm()
        vector = whitened @ previous
    return 1 / (previous.T @ vector).item()


def dense_adasap(kernel_rows, y, noise, steps):
    """The weights after the `steps`, each of which is a block's rows, a sketching matrix and a start vector.

    `kernel_rows(rows)` gives those rows of the kernel matrix.
    """
    w = v = z = torch.zeros_like(y)
    for rows, probe, start in steps:
        mu, nu = noise, len(y) / len(rows)
        mu = min(mu, 1 / nu)
        beta, gamma = 1 - (mu / nu) ** 0.5, (mu * nu) ** -0.5
        alpha = 1 / (1 + gamma * nu)
        strip = kernel_rows(rows)
        gradient = (strip @ z.to(strip.dtype)).double() + noise * z[rows] - y[rows]
        block, identity = strip[:, rows].double(), torch.eye(len(rows), dtype=torch.float64)
        vectors, values = _nystrom(block, probe)
        damping = values[-1] + noise
        inverse_root = (vectors * (values + damping).rsqrt()) @ vectors.T
        inverse_root += (identity - vectors @ vectors.T) / damping.sqrt()
        size = _step_size(inverse_root @ (block + noise * identity) @ inverse_root, start)
        direction = torch.zeros_like(y)
        direction[rows] = inverse_root @ inverse_root @ gradient
        w, v = z - size * direction, beta * v + (1 - beta) * z - gamma * size * direction
        z = alpha * v + (1 - alpha) * w
    return w


def random_steps(size, block_size, count, seed, rank=100):
    generator = torch.Generator().manual_seed(seed)
    for _ in range(count):
        normal = torch.randn(block_size, rank + 1, dtype=torch.float64, generator=generator)
        yield torch.randperm(size, generator=generator)[:block_size], normal[:, 1:], normal[:, :1]
