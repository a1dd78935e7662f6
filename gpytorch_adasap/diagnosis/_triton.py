"""Checks and times every Triton kernel in each precision, and tries other tiles than the chosen ones."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..backends._batched_factors import inverse_factors
from ..backends._checked import Operation, Trial, fault_in
from ..backends.triton._backend import TritonBackend
from ..backends.triton._tiles import Tile, Tiles
from ..kernels._formula import MATERN52, Factor
from ._problems import INPUTS, NOISE, rate_of

_FORMULA = ((Factor(MATERN52, 0, INPUTS, 1, 1),),)
_SOURCES, _BLOCK = 4096, 2048
_COLUMNS = 1, 8, 32, 64, 128  # Each has a compiled variant of its own.
_TUNED: tuple[tuple[Operation, int], ...] = ("product", 1), ("product", 8), ("product", 64), ("gradient", 8)


def _work(
    backend: TritonBackend, device: torch.device, trial: Trial, rows: int
) -> tuple[Callable[[], Tensor], float]:
    rows = min(rows, (1 << 26) // (_SOURCES if trial.operation == "block" else 4 * trial.columns))
    a, left = (
        torch.randn(rows, size, dtype=torch.float64, device=device) for size in (INPUTS, trial.columns)
    )
    b, right, out = a[:_SOURCES], left[:_SOURCES], left.T.contiguous()
    is_plain = trial.operation != "compensated product"
    multiply = backend.multiplier(a, trial.dtype) if is_plain else backend.compensated_multiplier(a)

    def work() -> Tensor:
        if trial.operation == "block":
            return backend.block(a, b, trial.dtype)
        if trial.operation == "gradient":
            return backend.gradient(a, b, left, right, trial.dtype, 0.0)[1]
        multiply(out, b, right, 0.0)
        return out

    return work, rows * len(b)


def _rate(device: torch.device, trial: Trial, tiles: Tiles | None = None) -> str:
    make = partial(TritonBackend, float32_tiles=tiles)
    if (fault := fault_in(make, _FORMULA, 1, device, trial)) is not None:
        raise RuntimeError(f"{trial.operation} of {trial.columns} columns in {trial.dtype}: {fault}")
    backend = make(_FORMULA, torch.ones(1, dtype=torch.float64, device=device))
    return rate_of(partial(_work, backend, device, trial))


def _factors(device: torch.device, dtype: torch.dtype, rows: int) -> tuple[Callable[[], Tensor], float]:
    size = min(_BLOCK, rows)
    points = torch.randn(min(8, rows // size), size, INPUTS, dtype=torch.float64, device=device)
    backend, noise = TritonBackend(_FORMULA, points.new_ones(1)), torch.full_like(points[..., 0], NOISE)
    arguments = points[0, :0], points.new_empty(0, 0, dtype=dtype), points, noise, [size] * len(points)
    return lambda: inverse_factors(backend, *arguments)[0], len(points) * size**3


def precision_lines(device: torch.device) -> Iterator[str]:
    yield "billions of entries a second, by the number of columns"
    single, double = torch.float32, torch.float64
    kinds: dict[str, tuple[Operation, torch.dtype]] = {
        "float32": ("product", single),
        "compensated": ("compensated product", double),
        "float64": ("product", double),
    }
    for name, kind in kinds.items():
        yield f"{name} product: " + ", ".join(f"{_rate(device, Trial(*kind, n))} with {n}" for n in _COLUMNS)
    for name, dtype in (("float32", single), ("float64", double)):
        block, gradient = _rate(device, Trial("block", dtype)), _rate(device, Trial("gradient", dtype, 8))
        factors = rate_of(partial(_factors, device, dtype))
        yield f"{name} block: {block}, gradient with 8: {gradient}, factors: {factors} billion rows³ a second"


def _neighbours(tile: Tile) -> list[Tile]:
    """Half the registers let a card run twice the programs at once, if the code does not spill."""
    smaller, longer = tile._replace(rows=tile.rows // 2), tile._replace(sources=min(32, 2 * tile.sources))
    return list(
        dict.fromkeys([tile, *(own._replace(registers=128) for own in (tile, smaller)), smaller, longer])
    )


def tile_lines(device: torch.device) -> Iterator[str]:
    yield "the same in float32, by rows × sources / registers. The first of each is in use"
    chosen = Tiles.chosen(INPUTS, torch.float32, device)
    for operation, columns in _TUNED:
        usual, rates = chosen.lone_gradient if operation == "gradient" else chosen.for_product(columns), []
        assert usual is not None
        for tile in _neighbours(usual):
            tiles = chosen._replace(products=[tile], lone_gradient=tile)
            try:
                rate = _rate(device, Trial(operation, torch.float32, columns), tiles)
            except RuntimeError:  # A card need not take a tile that is not in use.
                rate = "failed"
            rates.append(f"{tile.rows}×{tile.sources}/{tile.registers}: {rate}")
        yield f"{operation} with {columns}: {', '.join(rates)}"
