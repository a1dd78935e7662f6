"""Installs the overrides at first use, and again in any process that unpickles an object of ours."""

import copyreg
import functools
from collections.abc import Callable

from ..context._options import Options
from ..context._scope import Scope
from ..patches._install import install
from ..patches._table import OVERRIDES


@functools.cache
def install_overrides() -> None:
    install(OVERRIDES)
    install_on_unpickling(install_overrides)


def install_on_unpickling(installer: Callable[[], None]) -> None:
    """Have pickles call `installer` when they are loaded. Every operator of ours holds a scope."""
    copyreg.pickle(Scope, lambda scope: (_restored_scope, (installer, scope.options.portable())))


def _restored_scope(installer: Callable[[], None], options: Options) -> Scope:
    installer()
    return Scope(options)
