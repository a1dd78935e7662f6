"""Installs the BoTorch hooks once the user has imported BoTorch, even if that is inside the context."""

import importlib.util
import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from ..patches._install import install
from ..patches._table import BOTORCH


class _Watcher(MetaPathFinder):
    """An import hook that lets BoTorch load as usual, and then installs our patches."""

    searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "botorch" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_then_install(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    install(BOTORCH)

            spec.loader.exec_module = execute_then_install  # type: ignore[method-assign]
        return spec


_watcher = _Watcher()


def install_when_imported() -> None:
    """Install now if BoTorch is loaded. We never import it ourselves, as that changes GPyTorch's settings."""
    if sys.modules.get("botorch") is not None:
        install(BOTORCH)
    elif _watcher not in sys.meta_path:
        sys.meta_path.insert(0, _watcher)
