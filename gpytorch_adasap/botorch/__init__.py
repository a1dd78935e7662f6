"""BoTorch support. Importing this does not import BoTorch, which changes GPyTorch's global settings."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._sampler import PathwiseSampler

__all__ = ["PathwiseSampler"]


def __getattr__(name: str) -> Any:
    if name != "PathwiseSampler":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import botorch  # noqa: F401
    except ImportError as error:
        raise ImportError("PathwiseSampler needs BoTorch. Install the [botorch] extra.") from error
    from ._sampler import PathwiseSampler

    return PathwiseSampler
