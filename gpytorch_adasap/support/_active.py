"""The switch that tells our hooks whether they are inside a context, in this thread or task."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# Holds a `Scope`, which `context` reads. Lower layers only ever need to turn it off.
active: ContextVar[object | None] = ContextVar("adasap", default=None)


@contextmanager
def activated(scope: object | None) -> Iterator[None]:
    """Make a scope the current one for a while."""
    token = active.set(scope)
    try:
        yield
    finally:
        active.reset(token)


def suspended() -> AbstractContextManager[None]:
    """Run stock code as it would run outside the context."""
    return activated(None)
