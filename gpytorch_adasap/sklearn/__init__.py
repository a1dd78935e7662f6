"""A drop-in for scikit-learn's Gaussian-process regressor. It needs the `sklearn` extra."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "This module needs scikit-learn 1.6 or later, which the package's `sklearn` extra installs."
    ) from error

from ._regressor import GaussianProcessRegressor

__all__ = ["GaussianProcessRegressor"]
