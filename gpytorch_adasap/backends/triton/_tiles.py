"""How the kernels' work is cut into tiles and programs. Most sizes were timed on an H100.

Those of the compensated product and the lone gradient were chosen by their compiled code, and never timed.
"""

from typing import NamedTuple

import torch

from ._entries import PANEL, SEVERAL

TALLEST = 512  # Rows of any tile.
_SHARED_COLUMNS = 64  # A tile of so many may take more in several goes.
_BUSY_PROGRAMS, _LEAST_SOURCES = 2048, 256
# Cards for data centres. On the others, tensor cores have no rate to spare for three products.
_QUICK_TENSOR_CORES = (8, 0), (9, 0), (10, 0)


class Tile(NamedTuple):
    rows: int
    sources: int
    columns: int = 1
    on_tensor_cores: bool = False
    # Without a limit of ours, the assembler spills to stay under its own.
    registers: int = 255

    @property
    def launch(self) -> dict[str, int]:
        return {"num_warps": 4, "num_stages": 1, "maxnreg": self.registers}  # Pipelining costs registers.

    @property
    def options(self) -> dict[str, int]:
        return {"ROWS": self.rows, "SOURCES": self.sources, "enable_fp_fusion": True, **self.launch}


def compensated_tile(columns: int) -> Tile:
    return Tile(512, 1) if columns == 1 else Tile(256, 1, 8)


class Tiles(NamedTuple):
    """Those of one formula, dtype and device."""

    products: list[Tile]  # By their columns.
    block: Tile
    gradient: Tile
    lone_gradient: Tile | None = None  # If each input's sum can stay in a register.

    def for_product(self, columns: int) -> Tile | None:
        """None if they are better served by dense blocks and cuBLAS."""
        widest = self.products[-1]
        fitting = (tile for tile in self.products if tile.columns >= columns)
        return next(fitting, widest if widest.columns >= _SHARED_COLUMNS else None)

    @classmethod
    def chosen(cls, width: int, dtype: torch.dtype, device: torch.device) -> "Tiles":
        """`width` is the kernels' `WIDTH`. Only unrolled float32 code has registers for many columns."""
        is_single = dtype == torch.float32
        if width == SEVERAL.value:  # Each profile's code is repeated for each entry of a thread.
            rows = 512 if is_single else 256
            return cls([Tile(rows, 4), Tile(rows, 4, 8)], Tile(4, rows), Tile(rows // 2, 8))
        if not is_single:
            return cls([Tile(512, 4), Tile(256, 4, 8)], Tile(4, 256), Tile(256, 16))
        if not width:  # Many features repay sharing each target's loads among more sources.
            return cls([Tile(512, 16), Tile(512, 8, 8)], Tile(16, 512), Tile(256, 16))
        if _has_quick_tensor_cores(device):
            wide = [Tile(256, 16, 32, True), Tile(128, 32, 64, True), Tile(64, 32, 128, True)]
        else:
            wide = [Tile(256, 16, 32), Tile(128, 16, 64)]
        return cls([Tile(512, 8), Tile(512, 8, 8), *wide], Tile(8, 512), Tile(256, 16), Tile(256, 4))


def _has_quick_tensor_cores(device: torch.device) -> bool:
    if device.type != "cuda":  # Triton's interpreter, in which the tests should reach that code.
        return True
    card = torch.cuda.get_device_properties(device)
    return (card.major, card.minor) in _QUICK_TENSOR_CORES


def source_groups(programs: int, length: int) -> tuple[int, int]:
    """Where programs are too few to fill a GPU, sources are taken in groups. Their number and their size."""
    wanted = max(1, min(_BUSY_PROGRAMS // programs, length // _LEAST_SOURCES))
    share = -(-length // (wanted * PANEL.value)) * PANEL.value
    return -(-length // share), share
