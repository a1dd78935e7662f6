"""Installs the GPyTorch hooks, when a context is first entered."""

import functools

from gpytorch.models import ExactGP

from ..overrides._install import install_overrides
from ..support._patching import patch
from ._kernel_matrices import KERNEL_MATRIX_PATCHES
from ._models import MODEL_PATCHES
from ._routing import POSTERIOR_FORMULA


@functools.cache
def install_hooks() -> None:
    install_overrides()  # First, since a hook hands the operators that it makes to the overridden method.
    # The formula's methods are not patched, but show which models have a posterior of their own.
    patch([*KERNEL_MATRIX_PATCHES, *MODEL_PATCHES], needed=[(ExactGP, name) for name in POSTERIOR_FORMULA])
