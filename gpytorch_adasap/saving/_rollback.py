"""Undoes a failed attempt to load a file into a model."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def restored_on_error(model: torch.nn.Module) -> Iterator[None]:
    """BoTorch's `load_state_dict` also replaces targets, buffers and whole modules, so those return too."""
    tables = [
        (
            module,
            {name: copy.copy(own) if isinstance(own, dict) else own for name, own in vars(module).items()},
        )
        for module in model.modules()
    ]
    values = [(tensor, tensor.detach().clone()) for tensor in (*model.parameters(), *model.buffers())]
    try:
        yield
    except BaseException:
        for module, table in tables:
            vars(module).clear()
            vars(module).update(table)
        for tensor, value in values:
            if tensor.shape != value.shape:
                tensor.data = value
            elif not torch.equal(tensor, value):
                tensor.detach().copy_(value)
        raise
