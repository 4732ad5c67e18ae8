"""Regression of a variable on the terms of other fields."""

import numpy as np

RIDGE, FAINT = 0.01, 1e-4
"""The ridge on a term is the first share of its own variance, plus the second of that of all terms.
It keeps a faint term from getting a huge slope."""
LEAST_SIGNAL = 0.25
"""The share of the squared misses that counts as error of the analysis, however large the noise."""


def products(terms: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Sum the products of the terms and the values over the observed cells, about their means.

    The result is the flattened matrix, with the values last, followed by the number of cells.
    """
    seen = ~np.isnan(values)
    rows = np.array([*(term[seen] for term in terms), values[seen]])
    rows -= rows.sum(axis=1, keepdims=True) / max(rows.shape[1], 1)
    return np.append(rows @ rows.T, rows.shape[1])


def regress(covariances: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the (term, ...) slopes on these terms together, from (..., term, term) covariances."""
    among = covariances[..., terms[:, None], terms]
    variances = np.einsum("...ii->...i", among)
    ridge = RIDGE * variances + FAINT * variances.sum(axis=-1, keepdims=True) + 1e-12
    among = among + ridge[..., None] * np.eye(len(terms))
    return np.moveaxis(np.linalg.solve(among, covariances[..., terms, -1:])[..., 0], -1, 0)


def absence_factor(without: np.ndarray, helped: np.ndarray, noise: float) -> float:
    """Return the factor on the error variance of an image that lacks a field.

    It follows from the misses `without` the field, and from those that it `helped`.
    """
    before, after = (float(np.mean(each**2)) if len(each) else 1.0 for each in (without, helped))
    ratio = 1 + max(before - after, 0) / max(after - noise, LEAST_SIGNAL * after, 1e-12)
    # The error maps follow the variance of nearby observations, and so see half of it themselves.
    return float(np.sqrt(ratio))
