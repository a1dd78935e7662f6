"""BoTorch support. Importing this does not import BoTorch, which changes GPyTorch's global settings."""

from typing import TYPE_CHECKING

__all__ = ["PathwiseSampler"]

if TYPE_CHECKING:
    from ._sampler import PathwiseSampler
else:  # Hidden from type checkers, which would otherwise accept any misspelt name.

    def __getattr__(name: str) -> type:
        if name != "PathwiseSampler":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            import botorch  # noqa: F401
        except ImportError as error:
            raise ImportError("PathwiseSampler needs BoTorch. Install the [botorch] extra.") from error
        from ._sampler import PathwiseSampler

        return PathwiseSampler
