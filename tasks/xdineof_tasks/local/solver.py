"""Matrix-free OI of one tile, by preconditioned conjugate gradients in state space.

What takes many iterations is the shapes that hide in gaps, and those are wide. They are found on a
grid of half the resolution, whose solution then starts a few iterations on the full grid.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local.binning import bin_sums
from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.multilevel import Multilevel
from xdineof_tasks.local.spectrum import Spectrum, TileCovariance, along_space, along_time

TOLERANCE = 2e-3
"""The squared changes over the last third of the iterations that count as none, as a share of a
gap's error variance. It trades time against accuracy in wide gaps."""
ROUGH_TOLERANCE = 1.5e-2
"""Of solves that only weigh candidates or give a first fill. They leave out faint detail."""
PLAIN_DETAIL, PLAIN_ITERATIONS = 3.0, 4
"""Below this variance within bins, over the noise, a few plain iterations come first."""
DETAIL_SHARE = 0.3
"""Of the tolerance, for those plain iterations, which have few changes to add up."""
SPARSE_SHARE = 0.02
"""The error in a gap is taken to be that of an even network with this share of the observations."""
ATTEMPTS = ((np.float32, 150), (np.float64, 2000))
WHITE_SHARE = 0.15
BIN_ERROR = 0.05
"""The share of the variance within a bin that counts as error even where all of it is observed."""
FEWEST_BINNED_PIXELS = 256


class NotConvergedError(ArithmeticError):
    """A tile's analysis did not converge, even in double precision."""


class Solver:
    """The analysis B H.T (H B H.T + R)^-1 d on one tile, for any number of cubes d."""

    def __init__(
        self,
        covariance: Covariance,
        axes: Axes,
        tolerance: float = TOLERANCE,
        attempts: tuple[tuple[type, int], ...] = ATTEMPTS,
    ) -> None:
        self._covariance, self._axes = covariance.pruned(), axes
        self._tolerance, self._attempts = tolerance, attempts
        self._grids: dict[type, _Grids] = {}

    def __call__(self, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """`values` has NaN in its gaps. R is the noise over each one's relative `precision`."""
        seen = ~np.isnan(values)
        if not seen.any() or not self._covariance.variances.any():
            return np.zeros(values.shape, np.float32)
        for dtype, iterations in self._attempts:
            if dtype not in self._grids:
                self._grids[dtype] = _Grids(TileCovariance.of(self._covariance, self._axes), dtype)
            weights = np.multiply(seen, precision, dtype=dtype)
            weights *= 1 / float(self._covariance.noise)
            known: np.ndarray = without_gaps(values).astype(dtype, copy=False)
            with suppress(NotConvergedError):
                result = self._grids[dtype].solve(known, weights, self._tolerance, iterations)
                return result.astype(np.float32, copy=False)
        raise NotConvergedError(f"the local OI of a {values.shape} tile did not converge")


class _Grids:
    """The covariance on the full grid and on the binned one, and the way from one to the other."""

    def __init__(self, terms: TileCovariance, dtype: type) -> None:
        self._terms, self._dtype, self.binned = terms, dtype, None
        if terms.along_y.shape[1] * terms.along_x.shape[1] >= FEWEST_BINNED_PIXELS:
            binned = terms.binned()
            self.binned = binned.spectrum(dtype)
            self.within = max(terms.variance() - binned.variance(), 0)
            along_y, along_x = terms.from_bins()
            self.rows = (along_y @ self.binned.rows).astype(dtype)
            self.columns = (along_x @ self.binned.columns).astype(dtype)

    @cached_property
    def full(self) -> Spectrum:
        return self._terms.spectrum(self._dtype)

    def solve(
        self, values: np.ndarray, weights: np.ndarray, tolerance: float, iterations: int
    ) -> np.ndarray:
        start, settled = None, False
        # Detail that the noise hides hardly reaches into gaps, and needs no multilevel solve.
        faint = self.binned and self.within * weights.max() < PLAIN_DETAIL
        if self.binned:
            wide = _System(*_bin(values, weights, self.within), self.binned)
            wide.converge(tolerance, iterations)
            if faint and tolerance >= ROUGH_TOLERANCE:
                signal = along_time(wide.signal(), self.binned.time)
                return along_space(signal, self.rows, self.columns)
            rows, columns = self.full.rows.T @ self.rows, self.full.columns.T @ self.columns
            start = along_space(wide.signal(), rows, columns)
        system = _System(values, weights, self.full, start)
        if faint:
            plain = min(PLAIN_ITERATIONS, iterations)
            settled = system.iterate(None, DETAIL_SHARE * tolerance, plain)
        if not settled:
            system.converge(tolerance, iterations)
        return self.full.to_grid(system.signal())


def _bin(values: np.ndarray, weights: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean observation of each bin, and its weight as an observation of the bin's mean."""
    total, count = bin_sums(weights), bin_sums((weights > 0).view(np.uint8)).astype(weights.dtype)
    sampling = (4 / np.maximum(count, 1) - 1) / 3 + BIN_ERROR
    means = bin_sums(weights * values) / np.maximum(total, 1e-30)
    return means, total / (1 + total * within * sampling)


class _System:
    """Minimises x.T B^-1 x + (d - x).T W (d - x), with x in the spectrum's coordinates."""

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        spectrum: Spectrum,
        start: np.ndarray | None = None,
    ) -> None:
        # Moving some of the noise into B bounds B^-1. It is filtered out again at the end.
        white = WHITE_SHARE / weights.max()
        self.spectrum, self.weights = spectrum, weights / (1 - white * weights)
        self.stiffness = 1 / (spectrum.power + white)
        mean = self.weights.mean()
        self.even = 1 / (self.stiffness + mean)
        self.gap_error = float(np.sum(1 / (self.stiffness + SPARSE_SHARE * mean)))
        if start is None:
            self.state = np.zeros_like(values)
            self.residual = spectrum.from_grid(self.weights * values)
        else:
            self.state = start
            self.residual = spectrum.from_grid(self.weights * (values - spectrum.to_grid(start)))
            self.residual -= self.stiffness * start

    def signal(self) -> np.ndarray:
        return self.state * self.spectrum.power * self.stiffness

    def converge(self, tolerance: float, iterations: int) -> None:
        gaps = Multilevel(self.spectrum, self.stiffness, self.weights)
        if not self.iterate(gaps, tolerance, iterations):
            raise NotConvergedError

    def iterate(self, gaps: Multilevel | None, tolerance: float, iterations: int) -> bool:
        """Go on from the present state, and say whether it has settled."""
        spectrum, residual = self.spectrum, self.residual
        direction, step = np.zeros_like(residual), np.empty_like(residual)
        previous, changes = np.inf, []
        for _ in range(iterations):
            np.multiply(self.even, residual, out=step)
            if gaps:
                step += gaps.apply(residual)
            energy = float(np.vdot(residual, step))
            if not energy >= 0:
                raise NotConvergedError
            if energy < 1e-20:
                return True
            direction *= energy / previous
            direction += step
            response = spectrum.to_grid(direction)
            response *= self.weights
            response = spectrum.from_grid(response)
            response += np.multiply(self.stiffness, direction, out=step)
            length = energy / float(np.vdot(direction, response))
            self.state += np.multiply(direction, length, out=step)
            changes.append(float(np.vdot(step, step)))
            residual -= np.multiply(response, length, out=step)
            previous = energy
            # The slower it converges, the more changes are still to come.
            recent = changes[-max(len(changes) // 3, 3 if gaps else 1) :]
            if sum(recent) < tolerance * self.gap_error:
                return True
        return False
