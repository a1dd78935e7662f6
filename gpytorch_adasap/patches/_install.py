"""Installs the features of the table, each whole or not at all."""

import functools
import inspect
import threading
import warnings
from collections.abc import Callable, Sequence
from pkgutil import resolve_name

import torch

from ._table import Feature

Hook = Callable[..., object]  # Takes the original function, and then its arguments.

_PACKAGE = __name__.split(".")[0]
_installing = threading.RLock()
_is_on: dict[str, bool] = {}  # For each feature that has been tried.


def _hooked(original: Callable[..., object], hook: Hook) -> Callable[..., object]:
    @functools.wraps(original)
    def call(*args: object, **kwargs: object) -> object:
        return hook(original, *args, **kwargs)

    return call


def _check_need(need: str) -> None:
    name, _, called = need.partition(" calls ")
    found = resolve_name(name)
    if called and called not in inspect.unwrap(found).__code__.co_names:
        raise LookupError(f"{name} does not call {called}")


def _prepared(target: str, hook_name: str) -> Callable[[], object]:
    """Look up all that one patch takes, and give the function that applies it."""
    name, _, kind = target.removesuffix("]").partition("[")
    found, hook = resolve_name(name), resolve_name(f"{_PACKAGE}.{hook_name}")
    if not kind:
        module, _, path = name.partition(":")
        parent, _, attribute = path.rpartition(".")
        hooked = found.getter(_hooked(found.fget, hook)) if hasattr(found, "fget") else _hooked(found, hook)
        return functools.partial(setattr, resolve_name(f"{module}:{parent}"), attribute, hooked)
    key = resolve_name(kind)
    if found is torch.distributions.register_kl:
        return functools.partial(
            found(key, key), _hooked(torch.distributions.kl._dispatch_kl(key, key), hook)
        )
    return functools.partial(found.add, (key,), _hooked(found.dispatch(key), hook))


def _obstacle(feature: Feature) -> str | None:
    """Install a feature, or say what stands in the way."""
    if missing := [other.name for other in feature.rests_on if not _is_on.get(other.name)]:
        return f"it needs {missing[0]}"
    try:
        for need in feature.needs:
            _check_need(need)
        patches = [_prepared(*patch) for patch in feature.hooks.items()]
    except Exception as error:  # Another version of a library can fail to fit in many ways.
        return str(error)
    for apply in patches:
        apply()
    return None


def install(features: Sequence[Feature]) -> None:
    """Try each feature once. One warning names all those that are off."""
    off = []
    with _installing:
        for feature in features:
            if feature.name not in _is_on:
                obstacle = _obstacle(feature)
                _is_on[feature.name] = obstacle is None
                off += [] if obstacle is None else [f"{feature.name} ({obstacle})"]
    if off:
        warnings.warn(
            f"With the installed libraries, adasap goes without {'; '.join(off)}. Stock code does that work. "
            "adasap is tested with gpytorch 1.15.2, linear_operator 0.6.1 and botorch 0.18.1.",
            RuntimeWarning,
            stacklevel=2,
        )
