"""Matrix-free OI of one tile, by preconditioned conjugate gradients in state space.

What takes many iterations is the shapes that hide in gaps, and those are wide. They are found on a
grid of half the resolution, whose solution then starts a few iterations on the full grid. On
either grid, modes far below the noise are left out.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local.binning import bin_sums
from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.multilevel import WHITE_SHARE, Multilevel, signal_share
from xdineof_tasks.local.spectrum import Spectrum, TileCovariance, along_space, along_time

TOLERANCE = 2e-3
"""The squared changes over the last third of the iterations that count as none, as a share of a
gap's error variance. It trades time against accuracy in wide gaps."""
ROUGH_TOLERANCE = 1.5e-2
"""The tolerance of solves that only weigh candidates or give a first fill. They leave out faint
detail."""
PLAIN_DETAIL, PLAIN_ITERATIONS = 3.0, 4
"""Below this variance within bins, over the noise, a few plain iterations come first."""
DETAIL_SHARE = 0.3
"""The share of the tolerance that holds for iterations without the multilevel preconditioner, which
have few changes to add up."""
SPARSE_SHARE = 0.02
"""The error in a gap is taken to be that of an even network with this share of the observations."""
ATTEMPTS = ((np.float32, 150), (np.float64, 2000))
LEFT_OUT_SHARE = 0.3
"""The share of the tolerance that may be spent on dropping the modes, along each axis, that lie far
below the noise."""
MOST_NOISES = 10
"""The cap on a gap's error variance, in units of the noise variance, when choosing which modes to
drop. Observed cells lose those modes too."""
LEAST_POWER = 1e-7
"""The floor on a mode's variance, in units of the noise variance."""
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
            self.from_bins: list[np.ndarray] = [each.astype(dtype) for each in terms.from_bins()]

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
            wide = _System(*_bin(values, weights, self.within), self.binned, tolerance)
            wide.converge(iterations)
            (along_y, along_x), of_bins = self.from_bins, wide.spectrum
            start = wide.state, along_y @ of_bins.rows, along_x @ of_bins.columns
            if faint and tolerance >= ROUGH_TOLERANCE:
                return along_space(along_time(wide.state, of_bins.time), *start[1:])
        system = _System(values, weights, self.full, tolerance, start)
        if faint:
            settled = system.iterate(None, min(PLAIN_ITERATIONS, iterations), DETAIL_SHARE)
        if not settled:
            system.converge(iterations)
        return system.spectrum.to_grid(system.state)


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
        tolerance: float,
        start: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`start` is another system's state, and its vectors along y and x on this grid."""
        noise, mean = 1 / float(weights.max()), float(weights.mean())
        power = spectrum.power
        bounded = power + WHITE_SHARE * noise
        gap_error = float(np.sum(bounded / (1 + SPARSE_SHARE * mean * bounded)))
        self.negligible = tolerance * gap_error
        typical = int(np.count_nonzero(weights)) / (mean * weights.size)
        spare = LEFT_OUT_SHARE * tolerance * min(gap_error, MOST_NOISES * typical * weights.size)
        self.spectrum = spectrum = spectrum.leading(power * power / (power + typical), spare)
        self.weights, self.stiffness = weights, 1 / (spectrum.power + LEAST_POWER * noise)
        self.even = 1 / (self.stiffness + mean)
        if start is None:
            self.state = np.zeros_like(spectrum.power)
            self.residual = spectrum.from_grid(weights * values)
        else:
            state, rows, columns = start
            self.state = along_space(state, spectrum.rows.T @ rows, spectrum.columns.T @ columns)
            self.state *= signal_share(spectrum, weights)
            self.residual = spectrum.from_grid(weights * (values - spectrum.to_grid(self.state)))
            self.residual -= self.stiffness * self.state

    def converge(self, iterations: int) -> None:
        if not self.iterate(Multilevel(self.spectrum, self.weights), iterations):
            raise NotConvergedError

    def iterate(self, gaps: Multilevel | None, iterations: int, share: float = 1.0) -> bool:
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
            if sum(recent) < share * self.negligible:
                return True
        return False
