"""Copies of users' modules."""

import copy
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._checks import Unsupported

Module = TypeVar("Module")


class _Detaching(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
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
