"""Matrix-free OI of one tile, by preconditioned conjugate gradients in state space."""

import numpy as np

from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.multilevel import Multilevel
from xdineof_tasks.local.spectrum import Spectrum

TOLERANCE = 2e-4
"""The fall of the cost, per observation and over `WINDOW` iterations, that counts as none."""
WINDOW = 4
ATTEMPTS = ((np.float32, 150), (np.float64, 2000))
WHITE_SHARE = 0.15


class NotConvergedError(ArithmeticError):
    """A tile's analysis did not converge, even in double precision."""


def analyse(
    values: np.ndarray,
    precision: np.ndarray,
    covariance: Covariance,
    axes: Axes,
    tolerance: float = TOLERANCE,
    attempts: tuple[tuple[type, int], ...] = ATTEMPTS,
) -> np.ndarray:
    """B H.T (H B H.T + R)^-1 d on a (time, y, x) cube with NaN in its gaps.

    R is `covariance.noise` over each observation's relative `precision`.
    """
    seen = ~np.isnan(values)
    if not seen.any() or not covariance.variances.any():
        return np.zeros(values.shape, np.float32)
    for dtype, iterations in attempts:
        weights = (seen * precision / covariance.noise).astype(dtype, copy=False)
        spectrum = Spectrum.of(covariance, axes, dtype)
        result = _minimise(
            np.where(seen, values, dtype(0)), weights, spectrum, tolerance, iterations
        )
        if result is not None:
            return result.astype(np.float32, copy=False)
    raise NotConvergedError(f"the local OI of a {values.shape} tile did not converge")


def _minimise(
    values: np.ndarray, weights: np.ndarray, spectrum: Spectrum, tolerance: float, iterations: int
) -> np.ndarray | None:
    """Minimise x.T B^-1 x + (d - x).T W (d - x). None if that does not converge."""
    # Moving some of the noise into B bounds B^-1. It is filtered out again at the end.
    white = WHITE_SHARE / weights.max()
    weights = weights / (1 - white * weights)
    stiffness = 1 / (spectrum.power + white)
    even = 1 / (stiffness + weights.mean())
    gaps = Multilevel(spectrum, stiffness, weights)

    residual = spectrum.from_grid(weights * values)
    state, direction, scratch = (np.zeros_like(residual) for _ in range(3))
    previous, falls = np.inf, []
    enough = tolerance * np.count_nonzero(weights)
    for _ in range(iterations):
        step = gaps.apply(residual)
        step += np.multiply(even, residual, out=scratch)
        energy = float(np.vdot(residual, step))
        if not energy >= 0:
            return None
        if energy < 1e-20:
            break
        direction *= energy / previous
        direction += step
        response = spectrum.to_grid(direction)
        response *= weights
        response = spectrum.from_grid(response)
        response += np.multiply(stiffness, direction, out=scratch)
        length = energy / float(np.vdot(direction, response))
        state += np.multiply(direction, length, out=scratch)
        residual -= np.multiply(response, length, out=scratch)
        previous = energy
        falls.append(length * energy)
        if len(falls) >= WINDOW and sum(falls[-WINDOW:]) < enough:
            break
    else:
        return None
    return spectrum.to_grid(state * spectrum.power * stiffness)
