"""Covariances as whole matrices, to compare draws with."""

import numpy as np

from xdineof_tasks.ensembles.random_fields import GridWindow
from xdineof_tasks.local.covariance import Axes


def window_of(days, rows, columns, circumference=None):
    axes = Axes(*(np.array(each, float) for each in (days, rows, columns)))
    return GridWindow(axes, np.array(rows), np.array(columns), circumference, (1.0, 1.0), 1.0)


def _correlation(positions, scale, power=2.0, period=np.inf):
    apart = abs(np.subtract.outer(positions, positions))
    if not scale:
        return np.eye(len(positions))
    return np.exp(-((apart / scale) ** power)) * np.cos(2 * np.pi * apart / period)


def dense_covariance(covariance, axes):
    return sum(
        covariance.variances[j, m]
        * np.kron(
            _correlation(axes.days, *covariance.time_terms[m]),
            np.kron(*map(_correlation, (axes.y, axes.x), covariance.lengths[j])),
        )
        for j, m in np.argwhere(covariance.variances)
    )


def posterior(prior, observed, noise):
    """Return the error covariance of the OI of the `observed` cells, with these noise variances."""
    with_data = prior[:, observed]
    of_data = with_data[observed] + np.diag(np.broadcast_to(noise, observed.shape)[observed])
    return prior - with_data @ np.linalg.solve(of_data, with_data.T)


def misfit(draws, expected):
    """Return the RMS error of the draws' covariance, in units of correlation."""
    deviations = np.sqrt(np.diag(expected))
    return np.sqrt(
        np.mean(((draws.T @ draws / len(draws) - expected) / np.outer(deviations, deviations)) ** 2)
    )
