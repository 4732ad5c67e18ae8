"""Fitting the local OI's covariance to variograms: for the whole domain, or region by region."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Sampling
from xdineof.cubes.regional import Regional, lattice_of
from xdineof.cubes.regions import Region, indices_of
from xdineof.execution.job import Job
from xdineof.settings import Settings, duration_in_days
from xdineof.stages import windows
from xdineof.stages.local import LocalModel
from xdineof.storage.fetching import Declared
from xdineof_tasks.local import gaussian_fit, multiscale_fit, variogram
from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.variogram import Measurement
from xdineof_tasks.sums import serial_total

WINDOW = (48, 96, 128)
WINDOW_CELLS = 3_000_000
"""How many cells are measured for a covariance of the whole domain."""
REGION_PIXELS = 96
REGION_CELLS = 800_000
"""How many cells of each region and season are measured. More cost time, and change little."""
WIDER_OBSERVATIONS = 5000
"""A region with this many observations gives its own fit and the wider one equal weight."""
FEWEST_OBSERVATIONS = 300
EARLIER_SHARE = 0.5
"""The share that an earlier covariance keeps when it is fitted again to other residuals."""


def is_set(settings: Settings) -> bool:
    """Whether the user has set any parameter of the covariance, which is then one Gaussian."""
    return bool(settings.length_km or settings.time_scale or settings.snr)


def _measure(values: Field, precision: Field, sea: Field, region: Region, axes: Axes) -> tuple:
    reliable = windows.reliable(values, precision, region)
    return variogram.window_sums(reliable.values, reliable.mean_noise, sea.read(region)[0], axes)


def _fit_region(
    like: Covariance, measure: Callable[..., tuple], placed: list[tuple[Region, Axes]]
) -> np.ndarray:
    """Return the variances and the noise, each times the number of observations, and that number.

    One task has all windows of a region, since the client would otherwise make the fits in turn.
    """
    total = serial_total(measure, placed)
    if (count := Measurement.count_in(total)) < FEWEST_OBSERVATIONS:
        return np.zeros(like.variances.size + 2)
    covariance = several_scales(like.lengths, like.time_terms, total)
    return np.append(covariance.variances, [covariance.noise, 1]) * count


def several_scales(lengths: np.ndarray, time_terms: np.ndarray, total: tuple) -> Covariance:
    """Fit a sum of these spatial and temporal terms to the `total` of some windows' sums."""
    measured = Measurement.of(total)
    covariance = multiscale_fit.fit(measured.variogram, lengths, time_terms, measured.mean_square)
    return replace(covariance, noise=covariance.noise * measured.typical_noise)


def _one_scale(settings: Settings, total: tuple) -> Covariance:
    measured = Measurement.of(total)
    fitted = gaussian_fit.fit(measured.variogram, measured.mean_square)
    time = duration_in_days(settings.time_scale) if settings.time_scale else fitted.time_scale
    lengths = settings.length_km or fitted.length_y, settings.length_km or fitted.length_x
    noise = measured.mean_square / (1 + (settings.snr or fitted.snr))
    signal = measured.mean_square - noise
    return Covariance.gaussian(lengths, time, signal, noise * measured.typical_noise)


def _dictionary(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    return multiscale_fit.dictionary(Geometry(sampling.grid).pixel, sampling.step)


def placed_windows(
    sampling: Sampling, groups: Iterable[list[Region]]
) -> list[list[tuple[Region, Axes]]]:
    """Pair each window with the positions of its images, rows and columns."""
    geometry = Geometry(sampling.grid)

    def axes(region: Region) -> Axes:
        times, rows, columns = map(indices_of, region)
        positions = geometry.positions(rows, columns, int(rows[len(rows) // 2]))
        return Axes(sampling.days[times], *positions)

    return [[(region, axes(region)) for region in group] for group in groups]


def _measuring(sampling: Sampling, residual: Field) -> Declared:
    fields = residual, sampling.precision, sampling.sea
    return with_reads(partial(_measure, *fields), sampling.layout, *fields)


def calibrate(job: Job, sampling: Sampling, residual: Field, one_scale: bool = False) -> LocalModel:
    """Fit one covariance to `residual`: a Gaussian if asked for or set, and else many scales."""
    fit = (
        partial(_one_scale, job.settings)
        if one_scale or is_set(job.settings)
        else partial(several_scales, *_dictionary(sampling))
    )
    places = placed_windows(sampling, [windows.choose(sampling, WINDOW, WINDOW_CELLS)])
    (covariance,) = job.totals(_measuring(sampling, residual), places, fit, Covariance)
    return LocalModel(covariance.pruned())


def calibrate_regions(
    job: Job, sampling: Sampling, residual: Field, earlier: LocalModel | None = None
) -> LocalModel:
    """Fit a covariance for each region and season, drawn to the wider one where data are few.

    An `earlier` regional model keeps its tuning, a share everywhere, and all where there are no
    data.
    """
    if is_set(job.settings):
        return calibrate(job, sampling, residual)
    kept = earlier.regional if earlier else None
    if earlier and kept:
        lattice, like = kept.lattice(sampling), earlier.covariance
    else:
        lengths, time_terms = _dictionary(sampling)
        like = Covariance(lengths, time_terms, np.zeros((len(lengths), len(time_terms))), 0.0)
        lattice = lattice_of(sampling, REGION_PIXELS)
    chosen = windows.by_node(sampling, lattice, WINDOW, REGION_CELLS)
    measure = _measuring(sampling, residual)
    fit_region = measure.in_batches(partial(_fit_region, like, measure))
    sums = np.zeros((like.variances.size + 2, *lattice.nodes))
    for node, fitted in zip(
        chosen, job.map(fit_region, placed_windows(sampling, chosen.values())), strict=True
    ):
        sums[:, *node] = fitted
    if kept:
        before = kept.load()
        values = (sums[:-1] + WIDER_OBSERVATIONS * before) / (sums[-1] + WIDER_OBSERVATIONS)
        values += EARLIER_SHARE * (before - values)
    elif sums[-1].any():
        values = lattice.pooled(sums[:-1], sums[-1], WIDER_OBSERVATIONS)
    else:
        return calibrate(job, sampling, residual)
    mean = np.average(values.reshape(len(values), -1), axis=1, weights=sums[-1].ravel() + 1e-9)
    whole = replace(like, variances=mean[:-1].reshape(like.variances.shape), noise=float(mean[-1]))
    return LocalModel(whole, Regional.of(job, lattice, values), earlier.tuning if earlier else None)
