"""Removing a seasonal cycle before the analysis. The renderer adds it back."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from xdineof.conventions.references import is_map
from xdineof.cubes.fields import (
    Apply,
    Field,
    LowRank,
    PerImage,
    Reindexed,
    Stored,
)
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record, Scaling
from xdineof.cubes.regions import Region, areas, extent, regions
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.reading import Lazy, open_cycle
from xdineof.stages import intake, means, patterns, periods
from xdineof.stages.periods import Place
from xdineof_tasks.reduced import normal
from xdineof_tasks.reduced.regression import Regression

HARMONICS = 2
FINER_HARMONICS = 5
"""These follow the domain's cycle where it is seen, and so show what the others miss of it."""
PHASES, SEEN_WITHIN = 48, 2.1
"""The year is judged at so many phases. One is unseen if no image lies within so many of them."""
LINE_DOUBT = 0.5
"""A line across an unseen season is taken to miss by this share of the cycle's own spread."""
LONGEST_GAP = 0.3
"""Harmonics run wild in a part of the year longer than this that has no data."""
RIDGE = 0.5
"""In observations: how strongly each pixel is drawn to the cycle of the whole domain."""
RIDGE_SHARE = 0.02
"""Of a usual pixel's observations, on top of that. It holds the harmonics in an unseen season."""
WELL_SEEN, INDEPENDENT = 0.3, 20
"""A mixture of harmonics with less than this mean square at a pixel's observations is in doubt, as
though there were so many. More years do not help, since harmonics miss each one alike."""


def _harmonics(phase: np.ndarray, count: int = HARMONICS) -> np.ndarray:
    angles = 2 * np.pi * np.outer(phase, np.arange(1, count + 1))
    return np.column_stack([np.ones(len(phase)), 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)])


@dataclass(frozen=True)
class Climatology:
    """In the units that the variable was staged in."""

    maps: Array
    """Each pixel's harmonic coefficients, or the slices that were supplied."""
    phases: np.ndarray | None
    """For supplied slices, the share of the year at which each applies."""
    common: np.ndarray
    """Harmonic coefficients that all pixels share."""
    spread: float = 1.0
    """The standard deviation of what is left."""

    def _cycle(self, record: Record) -> Field:
        phase = record.series.time.year_phase()
        shared = PerImage(_harmonics(phase) @ self.common)
        if self.phases is None:
            return LowRank(self.maps, _harmonics(phase)) + shared
        count = len(self.phases)
        around = np.concatenate([self.phases[-1:] - 1, self.phases, self.phases[:1] + 1])
        place = np.interp(phase, around, np.arange(-1, count + 1))
        before, after = (
            Reindexed(Stored(self.maps), (np.floor(place).astype(int) + i) % count) for i in (0, 1)
        )
        return before * PerImage(1 - place % 1) + after * PerImage(place % 1) + shared

    def remove(self, record: Record) -> Record:
        scaling = replace(record.scaling, scale=record.scaling.scale * self.spread)
        return replace(record, scaling=scaling, climatology=self._cycle(record) * (1 / self.spread))


def _least_squares(design: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    root = np.sqrt(weight)
    return np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-6)[0]


def _common(phase: np.ndarray, finer: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The harmonics of the domain's `finer` cycle, which is given where it has `weight`.

    The worse they fit, the more they are held to a straight line across unseen seasons.
    """
    phase, finer, weight = phase[weight > 0], finer[weight > 0], weight[weight > 0] / weight.sum()
    design = _harmonics(phase)
    year = np.arange(PHASES) / PHASES
    apart = np.abs((np.subtract.outer(year, phase) + 0.5) % 1 - 0.5).min(axis=1)
    unseen = year[apart > SEEN_WITHIN / PHASES]
    misfit = weight @ (finer - design @ _least_squares(design, finer, weight)) ** 2
    doubt = LINE_DOUBT**2 * weight @ (finer - weight @ finer) ** 2
    return _least_squares(
        np.vstack([design, _harmonics(unseen)]),
        np.append(finer, np.interp(unseen, phase, finer, period=1)),
        np.append(weight, np.full(len(unseen), misfit / max(doubt, misfit, 1e-30) / PHASES)),
    )


def _fitted(job: Job, training: Record) -> Climatology:
    phase = training.series.time.year_phase()
    total, weight = means.per_image(job, training, training.anomaly)
    seen = np.sort(phase[weight > 0])
    if np.diff(seen, append=seen[0] + 1).max() > LONGEST_GAP:
        raise InputError(
            f"{training.name} does not cover all seasons, so no climatology can be fitted; "
            "supply one as FILE#VAR, or leave --climatology out"
        )
    design, terms = _harmonics(phase), _harmonics(phase, FINER_HARMONICS)
    finer = terms @ _least_squares(terms, total / np.maximum(weight, 1e-18), weight)
    # A pixel that chased what the harmonics miss everywhere would swing where it is not seen.
    (panel,) = Matrix.alone(training).panels_of([training.anomaly - PerImage(finer)])
    usual = training.census.per_image.sum() / np.count_nonzero(training.domain)
    ridge = RIDGE + RIDGE_SHARE * usual * (np.arange(design.shape[1]) > 0)
    basis = patterns.regress(job, panel, Regression(design, ridge, 0.0))
    return Climatology(basis.patterns, None, _common(phase, finer, weight))


def _seen_products(
    panel: Panel, design: np.ndarray, period: slice, place: Place
) -> tuple[np.ndarray]:
    """(row, column, pair): the products of the harmonics, summed over each pixel's observations."""
    products = normal.outer_products(design.T)
    terms = (
        np.tensordot(~np.isnan(panel.values.read(slab)), products[:, slab[0]], (0, 1))
        for slab in panel.slabs(place, period=period)
    )
    return (reduce(np.add, terms),)


def _store_doubt(target: Array, place: Place, sums: np.ndarray) -> None:
    matrices = normal.unpack(sums.reshape(-1, sums.shape[-1]))
    seen, vectors = np.linalg.eigh(matrices / np.maximum(matrices[:, :1, :1], 1))
    excess = np.maximum(1 / (seen + RIDGE_SHARE) - 1 / WELL_SEEN, 0) * matrices[:, :1, 0].clip(0, 1)
    covariances = (vectors * excess[:, None] / INDEPENDENT) @ vectors.swapaxes(1, 2)
    target[:, *place] = covariances.reshape(*extent(place), -1).transpose(2, 0, 1)


def uncertainty(job: Job, record: Record) -> Array:
    """(pair, row, column): the covariances of fitted harmonics that unseen seasons leave open."""
    design, (panel,) = _harmonics(record.series.time.year_phase()), Matrix.alone(record).panels()
    area, pairs = patterns.area_of_task(panel, design.shape[1]), design.shape[1] ** 2
    target = job.array((pairs, *panel.shape[1:]), (pairs, *area[1:]))
    places = areas(panel.shape, area)
    parts = periods.divide(panel.shape[0], panel.block[0], len(places), pairs)
    periods.add_up(
        job,
        with_reads(partial(_seen_products, panel, design), panel, panel.values),
        partial(_store_doubt, target),
        parts,
        places,
    )
    return target


def variance(record: Record, covariances: Array) -> Field:
    """Of the error that this `uncertainty` makes in the gaps."""
    design = _harmonics(record.series.time.year_phase())
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    return Apply(np.abs, LowRank(covariances, products)) * Apply(np.isnan, record.anomaly)


def _copy(source: Lazy, scaling: Scaling, counts: Array, target: Array, region: Region) -> int:
    with np.errstate(invalid="ignore", divide="ignore"):
        values = scaling.forward(source[region])
    known = np.isfinite(values)
    target[region] = np.where(known, values, 0)
    return int(np.count_nonzero(~known & (counts[:, region[1], region[2]] >= 0)))


def _supplied(job: Job, record: Record, reference: str) -> Climatology:
    if not is_map(reference):
        raise InputError(f"--climatology is fit or FILE#VAR, not {reference!r}")
    source, phases = open_cycle(reference, record.series.grid, job.settings.storage_options)
    layout = record.layout
    shape, chunks = (len(phases), *layout.shape[1:]), (12, *layout.chunks[1:])
    maps = job.array(shape, chunks)
    copy = partial(_copy, source, record.scaling, record.census.staged, maps)
    if missing := sum(job.stage_from(reference, copy, regions(shape, chunks))):
        raise InputError(
            f"the climatology lacks {missing} values over the domain of {record.name}; "
            "complete it, or leave those cells out with --mask"
        )
    return Climatology(maps, phases, np.zeros(1 + 2 * HARMONICS))


def fit(job: Job, record: Record, choice: str) -> Climatology:
    training = record.training()
    found = _fitted(job, training) if choice == "fit" else _supplied(job, record, choice)
    left = found.remove(training).anomaly
    (total, weight), (squares, _) = (
        means.per_image(job, training, f).sum(axis=1) for f in (left, Apply(np.square, left))
    )
    mean, spread = intake.mean_and_std(np.array([weight, total, squares]))
    common = found.common + mean * np.eye(len(found.common))[0]
    # The analyses expect unit variance, but a scale that the user set stands.
    return replace(
        found,
        common=common,
        spread=1.0 if record.options.scale else intake.rounded(max(spread, 1e-4)),
    )
