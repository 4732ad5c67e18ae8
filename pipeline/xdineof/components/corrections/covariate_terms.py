"""Turning another field into the terms that a variable is regressed on."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from xdineof.components.means import Means
from xdineof.cubes.fields import Apply, Field, Static, restricted, without
from xdineof.cubes.record import Covariate, Record
from xdineof.execution.job import Job
from xdineof.stages import covariances, means, slopes
from xdineof_tasks.census import without_gaps


@dataclass(frozen=True, eq=False)
class CovariateTerms:
    """The parts of another field that the variable's own means and trend do not stand for."""

    name: str
    static: bool
    maps: Means
    """The field's mean at each pixel, and its smooth mean where the variable is observed."""
    fields: list[Field]
    """The detail of its map of means, and its anomalies at wide, middle and fine scales. A static
    field has those three scales of its map alone."""
    lacking: np.ndarray
    """Whether each image lacks the field."""


class _Completed(NamedTuple):
    values: Field | None
    """The field without gaps, or None if it has too few values to be filled."""
    lacking: np.ndarray


_COMPLETED: WeakKeyDictionary[Covariate, _Completed] = WeakKeyDictionary()
"""A staged covariate is filled once, for the fit, the analysis and an update's check of drift."""


def _complete(job: Job, record: Record, covariate: Covariate, step: float) -> _Completed:
    """Fill the field's own gaps, by its means and a local OI."""
    values = covariate.values
    counts = means.per_image(job, record.of_other_field(), values)[1]
    if counts.sum() < covariances.FEWEST_OBSERVATIONS:
        return _Completed(None, np.ones(len(counts), bool))
    if counts.min() > np.count_nonzero(record.domain) - 0.5:
        return _Completed(Apply(without_gaps, values), counts == 0)
    sampling = record.of_other_field(counts)
    mean = Means.fit(job, sampling, values).fields(job, sampling, values, step)
    if covariate.static:
        return _Completed(mean.sharp, counts == 0)
    local = covariances.calibrate_regions(job, sampling, values - mean.smooth)
    return _Completed(mean.smooth + local.analyse(job, sampling, values - mean.smooth), counts == 0)


def _completed(job: Job, record: Record, covariate: Covariate, step: float) -> _Completed:
    if covariate not in _COMPLETED:
        _COMPLETED[covariate] = _complete(job, record, covariate, step)
    return _COMPLETED[covariate]


def fit(job: Job, training: Record, covariate: Covariate) -> CovariateTerms | None:
    """Fit the field's maps of means and return its terms, unless it has too few values."""
    if not (values := _completed(job, training, covariate, training.step).values):
        return None
    sampling, on_land = training.of_other_field(), Apply(np.signbit, Static(training.census.staged))
    where_observed = Means.fit(job, sampling, restricted(values, training.anomaly))
    everywhere = Means.fit(job, sampling, without(values, on_land))
    job.discard(where_observed.sharp, everywhere.smooth)
    maps = Means(everywhere.sharp, where_observed.smooth)
    return apply(job, training, covariate, covariate.static, maps, training.step)


def apply(
    job: Job, record: Record, covariate: Covariate, static: bool, maps: Means, step: float
) -> CovariateTerms:
    """Return the field's terms for any images. The `maps` hold all of a `static` field."""
    detail = Static(maps.sharp) - Static(maps.smooth)
    if static:
        nowhere = np.zeros(len(record.days), bool)
        return CovariateTerms(covariate.name, static, maps, slopes.scales(record, detail), nowhere)
    (values, lacking), fields = _completed(job, record, covariate, step), [detail]
    if values:
        # Taken from its trend where the variable is observed, the field's anomalies hold what the
        # variable's own trend misses under a lasting cloud.
        where_observed = restricted(values, record.anomaly)
        mean = maps.fields(job, record.of_other_field(), where_observed, step).sharp
        fields += slopes.scales(record, values - mean)
    return CovariateTerms(covariate.name, static, maps, fields, lacking)
