"""Local space-time OI (K2), fanned out over tiles, and its calibration."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.matrix import typical_step
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, indices_of
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.settings import Settings, duration_in_days
from xdineof.stages import tiles, windows
from xdineof.stages.tiles import Probe
from xdineof_tasks import census
from xdineof_tasks.local import gaussian_fit, solver, variogram
from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.variogram import Variogram

WINDOW = (48, 96, 128)
WINDOW_CELLS = 3_000_000


@dataclass(frozen=True)
class LocalModel:
    covariance: Covariance
    spread: Array | None = None
    """A (1, row, column) map by which the stationary covariance's amplitude varies."""

    def on_tile(self, residual: Field, precision: Field, tile: Tile) -> np.ndarray:
        spread = tile.read(_spread(self.spread))
        return spread * solver.analyse(
            tile.read(residual) / spread, tile.read(precision), self.covariance, tile.axes
        )

    def misses(self, probe: Probe, training: Record, background: Field) -> np.ndarray:
        """Of `background` plus the local OI of its residuals, at the validation points."""
        points = probe(partial(self._corrected, background, training.anomaly, training.precision))
        return points.fields[0] - points.values

    def _corrected(
        self, background: Field, values: Field, precision: Field, tile: Tile
    ) -> list[np.ndarray]:
        return [tile.read(background) + self.on_tile(values - background, precision, tile)]

    def describe(self) -> dict[str, float]:
        """The parameters of a single Gaussian scale."""
        (along_y, along_x), covariance = self.covariance.lengths[0], self.covariance
        return {
            "length_y": along_y,
            "length_x": along_x,
            "time_scale_days": covariance.time_terms[0, 0],
            "snr": covariance.variances[0, 0] / covariance.noise,
        }

    def analyse(self, job: Job, record: Record, residual: Field) -> Field:
        return tiles.mosaic(job, record, partial(self.on_tile, residual, record.precision))


def _spread(array: Array | None) -> Field:
    return Constant(1.0) if array is None else Static(array)


def _measure(values: Field, precision: Field, region: Region, axes: Axes) -> tuple:
    kept, relative = windows.reliable(values, precision, region)
    found = variogram.measure(kept, axes)
    return [(found.lags, found.steps, found.values, found.counts)], census.moments(kept), relative


def is_set(settings: Settings) -> bool:
    return bool(settings.length_km or settings.time_scale or settings.snr)


def calibrate(
    job: Job, record: Record, residual: Field, spread: Array | None = None, one_scale: bool = False
) -> LocalModel:
    """Fit a covariance to `residual`: one Gaussian if asked for or set by the user, else many."""
    geometry, settings = Geometry(record.series.grid), job.settings
    values = Apply(np.divide, residual, _spread(spread))
    work = []
    for region in windows.choose(record, WINDOW, WINDOW_CELLS):
        times, rows, columns = map(indices_of, region)
        positions = geometry.positions(rows, columns, int(rows[len(rows) // 2]))
        work.append((region, Axes(record.days[times], *positions)))
    ((parts, (count, _, squares), relative),) = job.totals(
        partial(_measure, values, record.precision), [work]
    )
    measured = Variogram.join([Variogram(*part) for part in parts])
    mean_square = max(squares / max(count, 1), 1e-12)

    if one_scale or is_set(settings):
        (time, *lengths), snr = gaussian_fit.fit(measured, mean_square)
        time = duration_in_days(settings.time_scale) if settings.time_scale else time
        along_y, along_x = (settings.length_km or length for length in lengths)
        noise = mean_square / (1 + (settings.snr or snr))
        found = Covariance.gaussian((along_y, along_x), time, mean_square - noise, noise)
    else:
        from xdineof_tasks.local import multiscale_fit

        found = multiscale_fit.fit(measured, geometry.pixel, typical_step(record.days), mean_square)
    typical = found.noise * (relative[0] / relative[1] if count else 1)
    return LocalModel(Covariance(found.lengths, found.time_terms, found.variances, typical), spread)
