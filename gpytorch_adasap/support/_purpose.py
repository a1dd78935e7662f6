"""What a solve can be for."""

from typing import Literal

Purpose = Literal["mean", "variances", "covariance", "samples", "likelihood", "gradient", "solve"]
