"""Lets ranks take a step with one collective, which travels while they make the previous step's product.

Each message carries one block's change, from the rank that solved it, and the residual that the next block
reads. That residual is two steps old on arrival. The next block's rank makes up for those steps on its few
rows, so the changes are the same as without a relay.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...matrix._columns import Columns, LocatedRows
from .._protocol import Job
from ._blocks import Block

Step = tuple[LocatedRows, Tensor]  # Rows, and the change of their weights.


def relayed_steps(job: Job, blocks: Iterator[Block], residual: Columns) -> Iterator[Step]:
    """For blocks that share no row. The caller takes each step off `residual` before it asks for the next."""
    matrix = job.matrix

    def caught_up(block: Block, stale: Tensor, missed: list[Step]) -> Tensor:
        fresh = stale.T.contiguous()
        if missed:
            sources = torch.cat([matrix.points_at(located) for located, _ in missed])
            changes = torch.cat([change for _, change in missed]).neg_()
            matrix.block_multiplier(block.reads, job.dtype)(fresh, sources, changes, 0.0)
        return fresh.T

    def sent(
        block: Block, stale: Tensor, missed: list[Step], following: Block | None
    ) -> Callable[[], Tensor]:
        if block.solve is None:
            own = torch.zeros_like(stale[: len(block.located.rows)])
        else:
            own = block.solve(caught_up(block, stale, missed))
        parts = [own] if following is None else [own, residual.take_local(following.reads)]
        return matrix.shards.start_all_reduce(torch.cat(parts))

    block, following = next(blocks, None), next(blocks, None)
    if block is None:
        return
    missed: list[Step] = []
    receive = sent(block, residual.take(block.reads), missed, following)
    while block is not None:
        after_next = next(blocks, None)
        change, stale = receive().tensor_split([len(block.located.rows)])
        missed = [*missed[-1:], (block.located, change)]
        if following is not None:
            receive = sent(following, stale, missed, after_next)
        yield missed[-1]
        block, following = following, after_next
