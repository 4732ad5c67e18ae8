"""A second analysis, in which each image is a local combination of the others.

On land, fields and parcels keep their shapes while their values change. The second analysis has
such a combination as its background, and gets a share beside the first. It follows `LocalOI`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.fields import Constant, Field, Stored, patched, reads_at
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.record import Record
from xdineof.cubes.regional import PerImageNodes, lattice_of
from xdineof.cubes.regions import Region, extent, runs, within_grid
from xdineof.execution.job import Array, Job
from xdineof.stages import means, tiles
from xdineof.stages.local import added_variance
from xdineof.stages.validation_tiles import AtPoints
from xdineof.storage.fetching import Fetch, reads_of
from xdineof_tasks import gains, image_combination

FEWEST_IMAGES = 13
HALO_PIXELS = 10
MOST_PERSISTENCE = 0.55
"""Where detail is this well correlated from one image to the next, the local OI has it already."""
FULL_COVERAGE, SUPPORT_PIXELS = 0.25, 48
"""A combination needs observations to be fitted to. Their share is measured over so many pixels."""
USUAL_WEIGHT, WEIGHT_SPREAD = 0.6, 0.2
"""The prior of the second analysis's weight. Validation sees the patterns of a rougher fill than
the delivered one, and so underrates them."""


@dataclass(frozen=True)
class SecondAnalysis:
    misfit: float
    """The variance that the patterns are expected to leave, over their own."""
    across_images: bool
    """Whether the local OI of what they leave looks at other images too."""
    weight: float = 0.0
    update_factor: float = 1.0
    """The factor on the error variance in an update, which has few other images to combine."""
    full_coverage: float = 0.0
    """Where an image has less than this share of the sea observed, the weight falls with it."""


VARIANTS = SecondAnalysis(1.2, across_images=False), SecondAnalysis(4.0, across_images=True)
"""Patterns that are trusted stand in for the neighbouring images. Weaker ones only add to them."""


@dataclass(frozen=True, eq=False)
class ImageCombination(HaloField):
    """Each image as a combination of others. It depends on the region, so only tiles read it."""

    anomalies: Field
    """A complete fill, less the pixel means."""
    observed: Field
    sea: Field
    days: np.ndarray
    coverage: np.ndarray
    step: float
    misfit: float
    eofs: Array | None
    """Patterns that stand in for the images that an update does not read."""

    @classmethod
    def of(
        cls, record: Record, anomalies: Field, step: float, misfit: float, eofs: Array = None
    ) -> "ImageCombination":
        halo, images = Halo.on(record.grid, HALO_PIXELS), (record.days, record.coverage)
        return cls(halo, anomalies, record.anomaly, record.sea, *images, step, misfit, eofs)

    def sources(self) -> Sequence[Field]:
        return self.anomalies, self.observed, self.sea

    def reads(self, region: Region) -> Iterator[Fetch]:
        lenders = image_combination.lenders(self.days, self.coverage, self.step, region[0])
        for part in within_grid(self.halo.around(region), self.halo.grid_shape[1]):
            yield from reads_at(self.anomalies, lenders.images, part)
            yield from reads_of(self.eofs, (slice(None), *part[1:]))
        yield from super().reads(region)

    def compute(self, window: Region) -> np.ndarray:
        (times, rows, columns), read = window, self.halo.read
        lenders, priors = image_combination.lenders(self.days, self.coverage, self.step, times)
        if not len(lenders):
            return np.zeros(extent(window), np.float32)
        patterns = [read(self.anomalies, (run, rows, columns)) for _, run in runs(lenders)]
        if self.eofs is not None:
            modes = self.eofs.shape[0]
            patterns.append(read(Stored(self.eofs), (slice(0, modes), rows, columns)))
            priors = np.hstack([priors, np.ones((len(priors), modes))]) / 2
        return image_combination.combine(
            read(self.anomalies, window),
            ~np.isnan(read(self.observed, window)),
            np.concatenate(patterns),
            priors.astype(np.float32),
            read(self.sea, (slice(0, 1), rows, columns)),
            self.misfit,
        )


def _may_help(variable: Fitting) -> bool:
    record, covariance = variable.record, variable.candidates.local.covariance
    if np.count_nonzero(record.coverage) < FEWEST_IMAGES:
        return False
    pixel = Geometry(record.grid).pixel
    return image_combination.persistence(covariance, pixel, record.step) < MOST_PERSISTENCE


def _trial(variable: Fitting, second: SecondAnalysis) -> AtPoints:
    training, candidates = variable.training, variable.candidates
    mean = candidates.mean_fields.sharp
    large = mean + ImageCombination.of(
        training, candidates.fill - mean, training.step, second.misfit
    )
    local = replace(variable.trial.local, across_images=second.across_images)
    return local.trial(training, training.anomaly, [large], rough=True)


def _support(job: Job, record: Record, full_coverage: float) -> Field:
    """Return how far each image has observations nearby to fit a combination to, from 0 to 1."""
    if not full_coverage:
        return Constant(1.0)
    sampling = record.of_other_field()
    lattice = lattice_of(sampling, SUPPORT_PIXELS).all_year()
    observed = means.per_node(job, sampling, record.anomaly, lattice)[1]
    sea = means.sea_per_node(job, sampling, lattice)
    return PerImageNodes.of(job, lattice, np.minimum(observed / (full_coverage * sea + 1e-9), 1))


def _choose(variable: Fitting, support: Field) -> SecondAnalysis | None:
    """Weigh each variant against the first analysis, and keep the better if it is a clear gain."""
    tiles, first = variable.candidates.tiles, variable.candidates.blend_misses()
    points = tiles.run(*(_trial(variable, variant) for variant in VARIANTS))
    seconds = first + tiles.read(support).fields[0] * (points.misses - first)
    plain, *tried = gains.standardised(np.array([first, *seconds]), points.images)
    weights, left = [], []
    for change in tried - plain:
        (step,) = gains.steps(plain + USUAL_WEIGHT * change, change[None], WEIGHT_SPREAD)
        weights.append(float(np.clip(USUAL_WEIGHT + step, 0, 1)))
        left.append(gains.rmse(plain + weights[-1] * change))
    best = int(np.argmin(left))
    blended = first + weights[best] * (seconds[best] - first)
    if not variable.is_clear_gain("local patterns", first, blended):
        return None
    return replace(VARIANTS[best], weight=weights[best], full_coverage=FULL_COVERAGE)


class LocalPatterns(Component[SecondAnalysis]):
    name = "local_patterns"
    stores = SecondAnalysis
    reads_context = True

    def fit(self, variable: Fitting) -> SecondAnalysis | None:
        variable.report("local_patterns", 0.0)
        if not _may_help(variable):
            return None
        with variable.job.stage("local patterns"):
            support = _support(variable.job, variable.training, FULL_COVERAGE)
            if not (second := _choose(variable, support)):
                return None
            first = variable.trial.misses
            (alone,) = variable.error_tiles.run(_trial(variable, second)).misses
            weights = second.weight * variable.error_tiles.read(support).fields[0]
        misses = first + weights * (alone - first)
        variable.trial = replace(variable.trial, misses=misses)
        variable.report("local_patterns", second.weight)
        factor = float((first @ first) / (misses @ misses + 1e-12))
        return replace(second, update_factor=max(factor, 1.0))

    def apply(self, second: SecondAnalysis, variable: Filling) -> None:
        job, record, mean = variable.job, variable.record, variable.mean_fields.sharp
        assert variable.small and variable.local, "local patterns follow a local OI"
        stand_ins = None
        if variable.is_new:
            stand_ins = eofs.patterns if (eofs := variable.background.eofs) else None
            variable.gap_factors = variable.gap_factors * second.update_factor
        with job.stage("local patterns"):
            anomalies = patched(record.anomaly, variable.large + variable.small) - mean
            combined = ImageCombination.of(
                record, anomalies, variable.fitted.step, second.misfit, stand_ins
            )
            large = mean + tiles.staged(job, record, combined)
            local = replace(variable.local, across_images=second.across_images)
            small = local.analyse(job, record, record.anomaly - large)
            variable.add_variance(added_variance(job, record, small))
            weight = _support(job, record, second.full_coverage) * second.weight
        rest = Constant(1.0) - weight
        variable.large = variable.large * rest + large * weight
        variable.small = variable.small * rest + small * weight
