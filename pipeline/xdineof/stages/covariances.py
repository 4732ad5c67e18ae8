"""Fitting the local OI's covariance to variograms: for the whole domain, or region by region."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.lattice import Lattice
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, indices_of
from xdineof.execution.job import Job
from xdineof.settings import Settings, duration_in_days
from xdineof.stages import windows
from xdineof.stages.local import LocalModel
from xdineof.storage.fetching import Declared
from xdineof_tasks import census
from xdineof_tasks.local import gaussian_fit, multiscale_fit, variogram
from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.variogram import Variogram
from xdineof_tasks.local.waters import Shores
from xdineof_tasks.sums import serial_total

WINDOW = (48, 96, 128)
WINDOW_CELLS = 3_000_000
REGION_PIXELS = 96
REGION_CELLS = 800_000
"""How much of each region and season is measured. More costs time, and changes little."""
PAIRED_OBSERVATIONS = 15_000
"""A window with many times more observations is measured from a part of its pixels."""
WIDER_OBSERVATIONS = 5000
"""A region with this many observations gives its own fit and the wider one equal weight."""
FEWEST_OBSERVATIONS = 300
EARLIER_SHARE = 0.5


def is_set(settings: Settings) -> bool:
    return bool(settings.length_km or settings.time_scale or settings.snr)


def _measure(values: Field, precision: Field, sea: Field, region: Region, axes: Axes) -> tuple:
    """Sums that add up over windows."""
    kept, (count, noise) = windows.reliable(values, precision, region)
    main, *others = Shores.of(sea.read(region)[0]).waters(kept)
    if others:
        kept = np.where(main, kept, np.float32(np.nan))
        count, noise = np.count_nonzero(kept == kept) * np.array([1, noise / count])
    stride = int(np.clip(np.sqrt(count / PAIRED_OBSERVATIONS) + 0.5, 1, 4))
    found = variogram.measure(kept, axes, stride)
    known = census.without_gaps(kept)
    sums = np.array([count, noise, np.vdot(known, known)])
    return [(found.lags, found.steps, found.values, found.counts * stride**2)], sums


def _fit_region(
    like: Covariance, measure: Callable[..., tuple], placed: list[tuple[Region, Axes]]
) -> np.ndarray:
    """The variances and the noise, each times the number of observations, and that number.

    One task has all windows of a region, since the client would otherwise make the fits in turn.
    """
    total = serial_total(measure, placed)
    if (count := total[1][0]) < FEWEST_OBSERVATIONS:
        return np.zeros(like.variances.size + 2)
    found = _several_scales(like.lengths, like.time_terms, total)
    return np.append(found.variances, [found.noise, 1]) * count


def _joined(total: tuple) -> tuple[Variogram, float, float]:
    """The variogram, the mean square, and a typical observation's share of the mean noise."""
    parts, (count, noise, squares) = total
    measured = Variogram.join([Variogram(*part) for part in parts])
    return measured, max(squares / max(count, 1), 1e-12), count / noise if count else 1.0


def _several_scales(lengths: np.ndarray, time_terms: np.ndarray, total: tuple) -> Covariance:
    measured, mean_square, typical = _joined(total)
    found = multiscale_fit.fit(measured, lengths, time_terms, mean_square)
    return replace(found, noise=found.noise * typical)


def _one_scale(settings: Settings, total: tuple) -> Covariance:
    measured, mean_square, typical = _joined(total)
    (time, *lengths), snr = gaussian_fit.fit(measured, mean_square)
    time = duration_in_days(settings.time_scale) if settings.time_scale else time
    along_y, along_x = (settings.length_km or length for length in lengths)
    noise = mean_square / (1 + (settings.snr or snr))
    return Covariance.gaussian((along_y, along_x), time, mean_square - noise, noise * typical)


def _dictionary(record: Record) -> tuple[np.ndarray, np.ndarray]:
    return multiscale_fit.dictionary(Geometry(record.series.grid).pixel, record.step)


def _placed(record: Record, groups: Iterable[list[Region]]) -> list[list[tuple[Region, Axes]]]:
    geometry = Geometry(record.series.grid)

    def axes(region: Region) -> Axes:
        times, rows, columns = map(indices_of, region)
        positions = geometry.positions(rows, columns, int(rows[len(rows) // 2]))
        return Axes(record.days[times], *positions)

    return [[(region, axes(region)) for region in group] for group in groups]


def _measuring(record: Record, residual: Field) -> Declared:
    fields = residual, record.precision, record.sea
    return with_reads(partial(_measure, *fields), record.layout, *fields)


def calibrate(job: Job, record: Record, residual: Field, one_scale: bool = False) -> LocalModel:
    """One covariance for `residual`: a Gaussian if asked for or set, else many scales."""
    fit = (
        partial(_one_scale, job.settings)
        if one_scale or is_set(job.settings)
        else partial(_several_scales, *_dictionary(record))
    )
    places = _placed(record, [windows.choose(record, WINDOW, WINDOW_CELLS)])
    (found,) = job.totals(_measuring(record, residual), places, fit, Covariance)
    return LocalModel(found.pruned())


def calibrate_regions(
    job: Job, record: Record, residual: Field, earlier: LocalModel | None = None
) -> LocalModel:
    """A covariance for each region and season, drawn to the wider one where data are few.

    An `earlier` regional model keeps its tuning, a share everywhere, and all where there are no
    data.
    """
    if is_set(job.settings):
        return calibrate(job, record, residual)
    kept = earlier.regional if earlier else None
    if earlier and kept:
        lattice, like = Lattice.under(record, kept), earlier.covariance
    else:
        lengths, time_terms = _dictionary(record)
        like = Covariance(lengths, time_terms, np.zeros((len(lengths), len(time_terms))), 0.0)
        lattice = Lattice.of(record, REGION_PIXELS)
    chosen = windows.by_node(record, lattice, WINDOW, REGION_CELLS)
    measure = _measuring(record, residual)
    found = job.map(
        measure.in_batches(partial(_fit_region, like, measure)), _placed(record, chosen.values())
    )
    sums = np.zeros((like.variances.size + 2, *lattice.nodes))
    for node, own in zip(chosen, found, strict=True):
        sums[:, *node] = own
    if kept:
        before = np.asarray(kept.values[...]).reshape(-1, *lattice.nodes)
        values = (sums[:-1] + WIDER_OBSERVATIONS * before) / (sums[-1] + WIDER_OBSERVATIONS)
        values += EARLIER_SHARE * (before - values)
    elif sums[-1].any():
        values = lattice.pooled(sums[:-1], sums[-1], WIDER_OBSERVATIONS)
    else:
        return calibrate(job, record, residual)
    mean = np.average(values.reshape(len(values), -1), axis=1, weights=sums[-1].ravel() + 1e-9)
    whole = replace(like, variances=mean[:-1].reshape(like.variances.shape), noise=float(mean[-1]))
    return LocalModel(whole, lattice.keep(job, values), earlier.tuning if earlier else None)
