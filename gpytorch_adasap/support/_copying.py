"""Copies of users' modules, so that later edits or training cannot change what we have solved for."""

import copy
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._checks import Unsupported

Module = TypeVar("Module")


class _Detaching(TorchFunctionMode):
    """While active, a deep copy detaches the tensors that have an autograd history."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def frozen_copy(module: Module, subject: str) -> Module:
    """A deep copy, which `copy.deepcopy` refuses if any tensor in it has an autograd history."""
    try:
        with _Detaching():
            return copy.deepcopy(module)
    except Exception as error:  # Users' objects fail to copy in many ways.
        raise Unsupported(f"{subject} cannot be copied ({error})") from error
