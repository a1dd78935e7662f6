"""Lets predictions that were pickled by version 0.2.0 or before be read.

Those pickles hold caches, whose classes have since gone. `SystemPosterior` takes only their data.
"""

import sys
from types import ModuleType

_MODULES = (
    "backends.cpu._boxes",
    "backends.cpu._nearest",
    "posterior._grid_cells",
    "posterior._neighbourhoods",
    "posterior._tree_cells",
    "posterior._variance",
    "system._cells",
    "system._direct",
    "system._route",
)


class Retired:
    """Stands in for any of those classes, and holds whatever attributes the pickle gives it."""

    def __init__(self, *arguments: object) -> None:
        pass


class _RetiredModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return Retired


for _name in (f"{__name__.split('.')[0]}.{module}" for module in _MODULES):
    sys.modules[_name] = _RetiredModule(_name)
