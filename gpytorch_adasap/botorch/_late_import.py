"""Installs the BoTorch hooks once the user has imported BoTorch, even if that is inside the context."""

import importlib.util
import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from typing import Any


def _install() -> None:
    from ._hooks import install

    install()


class _Watcher(MetaPathFinder):
    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "botorch" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_then_install(module: Any) -> None:
                execute(module)
                if module.__name__ == name:
                    _install()

            spec.loader.exec_module = execute_then_install  # type: ignore[method-assign]
        return spec


_watcher = _Watcher()


def install_when_imported() -> None:
    if sys.modules.get("botorch") is not None:
        _install()
    elif _watcher not in sys.meta_path:
        sys.meta_path.insert(0, _watcher)
