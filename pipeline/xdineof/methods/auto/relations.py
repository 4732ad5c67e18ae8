"""What other fields say about a variable. It is taken out first, and put back at the end.

The analysis of the rest then has less to guess in a gap, and takes up any offset between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, Static, restricted, without
from xdineof.cubes.lattice import Interpolated, Regional
from xdineof.cubes.record import Covariate, Record, Scaling
from xdineof.execution.job import Job
from xdineof.methods.auto.start import Start
from xdineof.methods.mean_background import SHARP, SMOOTH, Means
from xdineof.stages import covariances, covariates, means, slopes, tiles
from xdineof_tasks import adjustment, blend
from xdineof_tasks.census import without_gaps

MOST_VARIABLES = 3
"""Of a run's other variables, the nearest in order are tried. For a level, they lie beside it."""
WORTH_KEEPING = 0.995
"""A small gain under passing clouds, if it is steady, means a large one under lasting clouds."""
SLOPE_SPREAD = 0.4
"""How far validation is expected to move a slope, as a share of it."""
LEAST_SIGNAL = 0.25


@dataclass(frozen=True)
class Relation:
    name: str
    static: bool
    maps: Means
    """The covariate's mean at each pixel, and its smooth mean where the variable is observed."""
    slopes: Regional
    """For each of `_terms`."""
    loss: float
    """The factor on the error variance of an image that lacks the covariate."""


def offered(job: Job, record: Record, records: Sequence[Record], index: int) -> list[Covariate]:
    """The covariates of `record`, and other variables of the run, in which it has this `index`."""
    others = sorted({*range(len(records))} - {index}, key=lambda i: (abs(i - index), i))
    chosen = [records[i] for i in others[:MOST_VARIABLES]]
    return [*record.covariates, *(covariates.from_record(job, record, own) for own in chosen)]


def _holding(record: Record, values: Field) -> Record:
    return replace(
        record,
        observations=values,
        errors=None,
        scaling=Scaling(False, 0.0, 1.0),
        climatology=None,
        rejected=None,
    )


def _filled(
    job: Job, record: Record, covariate: Covariate, step: float
) -> tuple[Field | None, np.ndarray]:
    """The covariate without gaps, or None if it has too few values; and the images that lack it."""
    own = _holding(record, covariate.values)
    counts = means.per_image(job, own, own.anomaly)[1]
    if counts.sum() < covariances.FEWEST_OBSERVATIONS:
        return None, np.ones(len(counts), bool)
    if counts.min() > np.count_nonzero(record.domain) - 0.5:
        return Apply(without_gaps, covariate.values), counts == 0
    own = replace(own, census=replace(own.census, per_image=counts))
    large = Means.fit(job, own).fields(job, own, step)[SHARP if covariate.static else SMOOTH]
    if covariate.static:
        return large, counts == 0
    local = covariances.calibrate_regions(job, own, own.anomaly - large)
    return large + local.analyse(job, own, own.anomaly - large), counts == 0


def _maps(job: Job, record: Record, filled: Field) -> Means:
    sampled = Means.fit(job, _holding(record, restricted(filled, record.anomaly)))
    outside = Apply(np.signbit, Static(record.census.staged))
    whole = Means.fit(job, _holding(record, without(filled, outside)))
    job.discard(sampled.sharp, whole.smooth)
    return Means(whole.sharp, sampled.smooth)


def _terms(
    job: Job, record: Record, filled: Field | None, static: bool, maps: Means, step: float
) -> list[Field]:
    """The parts of a covariate that the variable's own means and trend do not stand for."""
    detail = Static(maps.sharp) - Static(maps.smooth)
    if static:
        return slopes.scales(record, detail)
    if filled is None:
        return [detail]
    sampled = _holding(record, restricted(filled, record.anomaly))
    return [detail, *slopes.scales(record, filled - maps.fields(job, sampled, step)[SHARP])]


@dataclass(frozen=True, eq=False)
class Explained:
    values: Field
    losses: np.ndarray
    """For each image, the factor on its error variance for the covariates that it lacks."""

    @classmethod
    def of(
        cls,
        job: Job,
        record: Record,
        relations: Sequence[Relation],
        terms: Sequence[Sequence[Field]],
        lacking: Sequence[np.ndarray],
    ) -> "Explained":
        parts = [
            term * slope
            for relation, own in zip(relations, terms, strict=True)
            for term, slope in zip(own, Interpolated.layers(record, relation.slopes), strict=False)
        ]
        losses = [each.loss**own for each, own in zip(relations, lacking, strict=True)]
        return cls(tiles.staged(job, record, sum(parts[1:], parts[0])), np.prod(losses, axis=0))

    def remainder(self, record: Record) -> Record:
        known = self.values + record.climatology if record.climatology else self.values
        return replace(record, climatology=known)


def apply(
    job: Job, record: Record, relations: Sequence[Relation], given: Sequence[Covariate], step: float
) -> Explained:
    by_name, terms, lacking = {own.name: own for own in given}, [], []
    for own in relations:
        filled, empty = None, np.zeros(len(record.days), bool)
        if not own.static:  # The model has all that is needed of a static map.
            covariate = by_name.get(own.name, Covariate(own.name, covariates.ABSENT))
            filled, empty = _filled(job, record, covariate, step)
        terms.append(_terms(job, record, filled, own.static, own.maps, step))
        lacking.append(empty)
    return Explained.of(job, record, relations, terms, lacking)


@dataclass(frozen=True, eq=False)
class _Trial:
    covariate: Covariate
    maps: Means
    terms: list[Field]
    lacking: np.ndarray


class _Judge:
    """The observations give the slopes, and the validation points say how much of each holds."""

    def __init__(self, job: Job, start: Start, trials: Sequence[_Trial]) -> None:
        training, terms = start.training, [term for own in trials for term in own.terms]
        residual = training.anomaly - start.backgrounds[SMOOTH]
        self.moments = slopes.Moments.of(job, training, terms, residual)
        self.owners = np.repeat(np.arange(len(trials)), [len(own.terms) for own in trials])
        # What the local OI would miss of each term is what a slope of one adds to the analysis.
        zero = replace(training, observations=restricted(Constant(0.0), training.anomaly))
        zero = replace(zero, scaling=replace(zero.scaling, mean=0.0), climatology=None)
        points = start.local.at_points(start.probe, zero, terms, rough=True)
        self.changes, self.misses = points.fields, start.points.misses[0]
        self.around = self.moments.lattice.at_points(points.images, points.pixels)

    def __call__(self, chosen: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The slopes on the terms of these trials, and the misses that they leave."""
        terms = np.flatnonzero(np.isin(self.owners, chosen))
        found = self.moments.slopes(terms)
        changes = self.changes[terms] * [self.around.interpolate(own) for own in found]
        steps = adjustment.steps(self.misses + changes.sum(axis=0), changes, SLOPE_SPREAD)
        factors = (1 + steps).clip(0, 2)
        return found * factors[:, None, None, None], self.misses + factors @ changes


def _loss(alone: np.ndarray, helped: np.ndarray, noise: float) -> float:
    before, after = (float(np.mean(own**2)) if len(own) else 1.0 for own in (alone, helped))
    ratio = 1 + max(before - after, 0) / max(after - noise, LEAST_SIGNAL * after, 1e-12)
    # The error maps follow the variance of nearby observations, and so see half of it themselves.
    return float(np.sqrt(ratio))


@dataclass(frozen=True, eq=False)
class Found:
    relations: list[Relation]
    explained: Explained


def fit(job: Job, start: Start, given: Sequence[Covariate]) -> tuple[Found | None, list[dict]]:
    """The relations that validation bears out, and each field's gain as JSON data."""
    training, trials, misses = start.training, [], start.points.misses[0]
    for covariate in given:
        filled, lacking = _filled(job, training, covariate, start.step)
        if filled:
            maps = _maps(job, training, filled)
            terms = _terms(job, training, filled, covariate.static, maps, start.step)
            trials.append(_Trial(covariate, maps, terms, lacking))
    relations, alone = [], {}
    if trials:
        judge = _Judge(job, start, trials)
        alone = {own.covariate.name: judge([i])[1] for i, own in enumerate(trials)}
        kept = [
            i
            for i, own in enumerate(alone.values())
            if blend.clearly_better(own, misses, WORTH_KEEPING)
        ]
        fitted, left = judge(kept) if kept else (np.zeros(0), misses)
        owners = judge.owners[np.isin(judge.owners, kept)]
        for i in kept:
            own, others = trials[i], [j for j in kept if j != i]
            present = ~own.lacking[start.points.images]
            before = (judge(others)[1] if others else misses)[present]
            loss = _loss(before, left[present], start.local.covariance.noise)
            kept_slopes = judge.moments.lattice.keep(job, fitted[owners == i])
            name, static = own.covariate.name, own.covariate.static
            relations.append(Relation(name, static, own.maps, kept_slopes, loss))
        trials = [trials[i] for i in kept]
    gains = [
        {
            "name": own.name,
            "used": any(own.name == relation.name for relation in relations),
            "rmse_without": start.rmse(misses),
            "rmse_with": start.rmse(alone.get(own.name, misses)),
        }
        for own in given
    ]
    if not relations:
        return None, gains
    terms, lacking = zip(*((own.terms, own.lacking) for own in trials), strict=True)
    return Found(relations, Explained.of(job, training, relations, terms, lacking)), gains
