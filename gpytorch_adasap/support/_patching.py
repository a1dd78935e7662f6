"""Replaces a function of another library by a hook, which gets the original as its first argument."""

import functools
import threading
from collections.abc import Callable, Sequence
from types import ModuleType

Owner = type | ModuleType
Hook = Callable[..., object]  # Takes the original function, and then its arguments.
Patch = tuple[Owner, str, Hook]

_installing = threading.RLock()
_installed: set[Patch] = set()


def hooked(original: Callable[..., object], hook: Hook) -> Callable[..., object]:
    @functools.wraps(original)
    def call(*args: object, **kwargs: object) -> object:
        return hook(original, *args, **kwargs)

    return call


def patch(patches: Sequence[Patch], needed: Sequence[tuple[Owner, str]] = ()) -> None:
    """Route each attribute through `hook(original, ...)`, once. Changes nothing if any is missing."""
    with _installing:
        for owner, name in (*(entry[:2] for entry in patches), *needed):
            if not hasattr(owner, name):
                raise RuntimeError(
                    f"gpytorch_adasap needs {owner.__name__}.{name}, which the installed version lacks. "
                    "It is tested with gpytorch 1.15.2, linear_operator 0.6.1 and botorch 0.18.1."
                )
        for owner, name, hook in patches:
            if (owner, name, hook) not in _installed:
                setattr(owner, name, hooked(getattr(owner, name), hook))
                _installed.add((owner, name, hook))
