"""Uneven sets of points with up to three coordinates, each about a unit across."""

import torch


def _lines(n):
    ends, line = torch.rand(2, 12, 2), torch.randint(12, (n,))
    return ends[0, line].lerp(ends[1, line], torch.rand(n, 1))


def _outliers(n):
    return torch.cat([1e5 * torch.randn(20, 2), torch.rand(n - 20, 2)])[torch.randperm(n)]


_MAKERS = {
    "line": lambda n: torch.rand(n, 1),
    "square": lambda n: torch.rand(n, 2),
    "cube": lambda n: torch.rand(n, 3),
    "lattice": lambda n: torch.randint(30, (n, 3)) / torch.tensor([30, 30, 120]),
    "clusters": lambda n: (
        torch.rand(8, 2)[torch.randint(8, (n,))] + torch.randn(n, 2) * 10 ** (-1 - 3 * torch.rand(n, 1))
    ),
    "lines": _lines,
    "repeats": lambda n: torch.rand(n // 25, 2)[torch.randint(n // 25, (n,))],
    "outliers": _outliers,
    "heavy tails": lambda n: 0.05 * torch.randn(n, 2) / torch.randn(n, 1),
    "far apart": lambda n: torch.rand(n, 2) / 2 + 1e3 * torch.randint(2, (n, 1)),
    "sphere": lambda n: torch.nn.functional.normalize(torch.randn(n, 3)) / 2,
    "flat": lambda n: torch.rand(n, 3) * torch.tensor([1, 0, 1]),
}
GEOMETRIES = list(_MAKERS)


def points(geometry, n):
    return _MAKERS[geometry](n).double()
