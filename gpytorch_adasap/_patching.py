"""How a hook is put in place."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

_installing = threading.RLock()
_installed: set[tuple[Any, str]] = set()


def hooked(original: Callable, hook: Callable) -> Callable:
    @functools.wraps(original)
    def call(*args: Any, **kwargs: Any) -> Any:
        return hook(original, *args, **kwargs)

    return call


def patch(patches: Sequence[tuple[Any, str, Callable]], needed: Sequence[tuple[Any, str]] = ()) -> None:
    """Route each attribute through `hook(original, ...)`, once. Changes nothing if any is missing."""
    with _installing:
        for owner, name in (*(entry[:2] for entry in patches), *needed):
            if not hasattr(owner, name):
                raise RuntimeError(
                    f"gpytorch_adasap needs {owner.__name__}.{name}, which the installed version lacks. "
                    "It is tested with gpytorch 1.15.2, linear_operator 0.6.1 and botorch 0.18.1."
                )
        for owner, name, hook in patches:
            if (owner, name) not in _installed:
                setattr(owner, name, hooked(getattr(owner, name), hook))
                _installed.add((owner, name))
