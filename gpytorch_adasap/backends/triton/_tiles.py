"""How the kernels' work is cut into tiles and programs. The sizes were timed on an H100."""

from typing import NamedTuple

import torch

from ._entries import PANEL

_BUSY_PROGRAMS, _LEAST_SOURCES = 2048, 256
# Cards for data centres. On the others, tensor cores have no rate to spare for three products.
_QUICK_TENSOR_CORES = (8, 0), (9, 0), (10, 0)


class Tile(NamedTuple):
    rows: int
    sources: int
    columns: int = 1
    on_tensor_cores: bool = False
    warps: int = 4

    @property
    def options(self) -> dict[str, int]:
        # Pipelining costs registers. Without a limit of ours, the assembler spills to stay under its own.
        launch = {"num_warps": self.warps, "num_stages": 1, "maxnreg": 255, "enable_fp_fusion": True}
        return {"ROWS": self.rows, "SOURCES": self.sources, **launch}


TALLEST = 512
BLOCK_TILES = {torch.float32: Tile(8, 512), torch.float64: Tile(4, 256)}
GRADIENT_TILES = {torch.float32: Tile(256, 16), torch.float64: Tile(256, 8)}
_PRODUCT_TILES = {
    torch.float32: [
        Tile(512, 8),
        Tile(512, 8, 8),
        Tile(256, 16, 32),
        Tile(128, 32, 64, True),
        Tile(64, 32, 128, True),
        Tile(128, 16, 64),
    ],
    torch.float64: [Tile(512, 4), Tile(128, 16, 16), Tile(64, 16, 64)],
}


def product_tiles(dtype: torch.dtype, device: torch.device) -> list[Tile]:
    """Those that suit a device. A product takes the first that has enough columns, or else the widest."""
    card = torch.cuda.get_device_properties(device) if device.type == "cuda" else None
    has_tensor_cores = card is None or (card.major, card.minor) in _QUICK_TENSOR_CORES
    return [tile for tile in _PRODUCT_TILES[dtype] if has_tensor_cores or not tile.on_tensor_cores]


def source_groups(programs: int, length: int) -> tuple[int, int]:
    """Where programs are too few to fill a GPU, sources are taken in groups. Their number and their size."""
    wanted = max(1, min(_BUSY_PROGRAMS // programs, length // _LEAST_SOURCES))
    share = -(-length // (wanted * PANEL.value)) * PANEL.value
    return -(-length // share), share
