"""Compiled entries and products of a `DerivativeKernel`, in float64 and with its letters."""

import torch
from numpy import ndarray
from torch import Tensor

from ....kernels._formula import GAUSSIAN
from ..vector._jit import compiled, helper, inlined, scratch
from ..vector._panels import pack
from ..vector._simd import Vector, element, filled, fma, lanes, load, minimum, sqrt, store
from ..vector._simd_functions import exp_negative
from ..vector._threads import ALL_WORKERS, addresses, launch, run_workers
from ._entries import exponent_cap
from ._sums import flush

_CHUNK = 16  # Sources whose offsets share the first-level cache.
_WORK_PER_CALL = 1 << 32  # Compiled code cannot be interrupted, so each call stays short.


@inlined
def _radials(profile: int, squared: Vector, cap: float) -> tuple[Vector, Vector, Vector]:
    if profile == GAUSSIAN:
        f = exp_negative(minimum(squared, cap))
        return f, f * -2.0, f * 4.0
    r = minimum(sqrt(squared), cap)
    h = exp_negative(r) * (1 / 3)
    return fma(r + 3.0, r, 3.0) * h, (r + 1.0) * h * -1.0, h


@compiled()
def _block_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    panels, rows, profile, scale, out = arguments
    width, size, cap = lanes(panels), rows.shape[1], exponent_cap(panels)
    inputs = size // 2
    for row in range(len(rows) * worker // workers, len(rows) * (worker + 1) // workers):
        b = element(rows, row * size + inputs)
        for panel in range(len(panels)):
            squared = own = other = both = filled(panels, 0.0)
            for axis in range(inputs):
                at = panel * size + axis
                gap = load(panels, at * width) - element(rows, row * size + axis)
                w, z = load(panels, (at + inputs + 1) * width), element(rows, row * size + inputs + 1 + axis)
                squared, own = fma(gap, gap, squared), fma(gap, w, own)
                other, both = fma(gap, z, other), fma(w, z, both)
            (f, g, h), a = _radials(profile, squared, cap), load(panels, (panel * size + inputs) * width)
            entry = f * a * b + g * (own * b - a * other - both) - h * own * other
            store(out, (row * len(panels) + panel) * width, entry * scale)


@helper
def _add_column(gaps: ndarray, radials: ndarray, count: int, weights: ndarray, sums: ndarray) -> None:
    """`weights` has a row for the values and one for each input, of `_CHUNK` sources each."""
    width, inputs, level = lanes(gaps), len(weights) // _CHUNK - 1, load(sums, 0)
    for j in range(count):
        along, value = filled(gaps, 0.0), element(weights, j)
        for axis in range(inputs):
            along = fma(
                load(gaps, (axis * _CHUNK + j) * width), element(weights, (1 + axis) * _CHUNK + j), along
            )
        f, g, h = (
            load(radials, j * width),
            load(radials, (_CHUNK + j) * width),
            load(radials, (2 * _CHUNK + j) * width),
        )
        level = level + (f * value - g * along)
        store(radials, (3 * _CHUNK + j) * width, g * value - h * along)
    store(sums, 0, level)
    for axis in range(inputs):
        pull = spread = filled(gaps, 0.0)
        for j in range(count):
            pull = fma(load(radials, (3 * _CHUNK + j) * width), load(gaps, (axis * _CHUNK + j) * width), pull)
            spread = fma(
                load(radials, (_CHUNK + j) * width), element(weights, (1 + axis) * _CHUNK + j), spread
            )
        store(sums, (1 + axis) * width, load(sums, (1 + axis) * width) + (pull - spread))


@helper
def _add_panel(
    targets: ndarray, panel: int, given: tuple, gaps: ndarray, radials: ndarray, sums: ndarray
) -> None:
    sources, table, columns, profile = given
    width, inputs, cap = lanes(targets), targets.shape[1], exponent_cap(targets)
    size = (1 + inputs) * _CHUNK
    for first in range(0, len(sources), _CHUNK):
        count = min(_CHUNK, len(sources) - first)
        for j in range(count):
            squared = filled(targets, 0.0)
            for axis in range(inputs):
                gap = load(targets, (panel * inputs + axis) * width) - element(
                    sources, (first + j) * inputs + axis
                )
                store(gaps, (axis * _CHUNK + j) * width, gap)
                squared = fma(gap, gap, squared)
            f, g, h = _radials(profile, squared, cap)
            store(radials, j * width, f)
            store(radials, (_CHUNK + j) * width, g)
            store(radials, (2 * _CHUNK + j) * width, h)
        for column in range(columns):
            at = (first // _CHUNK * columns + column) * size
            _add_column(gaps, radials, count, table[at : at + size], sums[column * (1 + inputs) * width :])


@compiled()
def _product_loop(worker: int, workers: int, arguments: tuple) -> None:
    if worker == ALL_WORKERS:
        return run_workers(workers, *addresses(arguments))
    targets, sources, table, columns, profile, scale, out = arguments
    width = lanes(targets)
    gaps, radials = scratch(targets, targets.shape[1] * _CHUNK * width), scratch(targets, 4 * _CHUNK * width)
    sums = scratch(targets, len(out) * width)
    sums[:] = 0
    for panel in range(worker, len(targets), workers):
        _add_panel(targets, panel, (sources, table, columns, profile), gaps, radials, sums)
        flush(sums, scale, out, panel * width)


def derivative_block(profile: int, scale: float, a: Tensor, b: Tensor) -> Tensor:
    panels = pack(b, torch.float64).values
    out = panels.new_empty(len(a), len(panels) * panels.shape[2])
    arguments = panels.numpy(), a.detach().double().contiguous().numpy(), profile, scale, out.view(-1).numpy()
    launch(_block_loop, arguments, len(a), out.numel())
    return out[:, : len(b)]


def derivative_sums(profile: int, scale: float, u: Tensor, v: Tensor, table: Tensor) -> Tensor:
    """The values and gradients at u, for weights at v. Both are of shape (places, 1 + inputs, columns)."""
    targets, (_, tasks, columns) = pack(u, torch.float64).values.numpy(), table.shape
    out, step = (
        u.new_zeros(columns * tasks, len(u)),
        _CHUNK * max(1, _WORK_PER_CALL // (len(u) * table[0].numel() * _CHUNK)),
    )
    for sources, own in zip(v.detach().contiguous().split(step), table.split(step), strict=True):
        chunks = torch.nn.functional.pad(own, (0, 0, 0, 0, 0, -len(own) % _CHUNK)).unflatten(0, (-1, _CHUNK))
        arguments = (
            targets,
            sources.numpy(),
            chunks.permute(0, 3, 2, 1).flatten().numpy(),
            columns,
            profile,
            scale,
            out.numpy(),
        )
        launch(_product_loop, arguments, len(targets), len(u) * own.numel())
    return out.view(columns, tasks, -1).permute(2, 1, 0)
