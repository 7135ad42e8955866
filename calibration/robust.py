"""Statistics of residuals that outliers and slow model errors do not mislead."""

import numpy as np

from flexhost.models.base import Array


def spread(residual: Array) -> Array:
    """Of each column: the standard deviation of a normal distribution with the same median deviation."""
    return np.asarray(1.4826 * np.median(np.abs(residual - np.median(residual, axis=0)), axis=0))


def correlation_length(residual: Array) -> float:
    """How many samples in a row are worth one independent sample."""
    spectrum = np.fft.rfft(residual - residual.mean(), 2 * len(residual))
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(residual)]
    if covariance[0] <= 0:
        return 1.0
    return float(max(1.0, 2 * covariance[: np.argmax(covariance < 0)].sum() / covariance[0] - 1))
