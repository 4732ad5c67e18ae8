"""The mean and the error of a value whose log10 has a Gaussian error."""

import numpy as np

LARGEST_SPREAD = 8.0
"""A cap on the error of the natural log, which keeps the results finite in single precision."""


def mean_and_gain(medians: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected values, and the factors that turn `errors` in log10 into theirs."""
    squares = np.minimum(np.float32(np.log(10)) * errors, LARGEST_SPREAD) ** 2
    means = medians * np.exp(squares / 2)
    return means, means * np.sqrt(np.expm1(squares)) / np.maximum(errors, np.float32(1e-20))


def band(means: np.ndarray, errors: np.ndarray, deviations: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of so many standard errors about positive means. It stays above zero."""
    factors = np.exp(deviations * np.sqrt(np.log1p((errors / means) ** 2)))
    return means / factors, means * factors
