"""Installs the overrides at first use, and again in any process that unpickles an object of ours."""

import copyreg
import functools
from collections.abc import Callable

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.distributions.multivariate_normal import kl_mvn_mvn

from ..context._options import Options
from ..context._scope import Scope
from ..support._patching import hooked, patch
from ._distributions import DISTRIBUTION_PATCHES, exact_divergence
from ._operators import OPERATOR_PATCHES


@functools.cache
def install_overrides() -> None:
    patch([*OPERATOR_PATCHES, *DISTRIBUTION_PATCHES])
    # Torch looks divergences up in a registry, so there is no attribute to patch.
    torch.distributions.register_kl(MultivariateNormal, MultivariateNormal)(
        hooked(kl_mvn_mvn, exact_divergence)
    )
    install_on_unpickling(install_overrides)


def install_on_unpickling(install: Callable[[], None]) -> None:
    """Have pickles call `install` when they are loaded. Every operator of ours holds a scope."""
    copyreg.pickle(Scope, lambda scope: (_restored_scope, (install, scope.options.portable())))


def _restored_scope(install: Callable[[], None], options: Options) -> Scope:
    install()
    return Scope(options)
