"""Regression on covariates and on the run's other variables, at several scales.

What they explain is taken out first, and put back at the end. The analysis of the rest then has
less to guess in a gap, and takes up any offset between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xdineof.components.component import Component
from xdineof.components.corrections import covariate_terms
from xdineof.components.corrections.covariate_terms import CovariateTerms
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.means import Means
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Constant, Field, restricted
from xdineof.cubes.record import Covariate, Record
from xdineof.cubes.regional import Regional
from xdineof.execution.job import Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariates, tiles
from xdineof.stages.slopes import Moments
from xdineof_tasks import gains, slopes

MOST_VARIABLES = 3
"""So many other variables are tried: the nearest in order, which for a level lie beside it."""
SLOPE_SPREAD = 0.4
"""How far validation is expected to move a slope, as a share of it."""


@dataclass(frozen=True)
class Relation:
    """How the variable depends on one other field."""

    name: str
    static: bool
    maps: Means
    """The field's mean at each pixel, and its smooth mean where the variable is observed."""
    slopes: Regional
    """The slope on each of the field's `CovariateTerms`."""
    absence_factor: float
    """The factor on the error variance of an image that lacks the field."""


@dataclass(frozen=True)
class Relations:
    relations: list[Relation]


class _Explained(NamedTuple):
    field: Field
    gap_factors: np.ndarray
    """The factor on each image's error variance, for the fields that it lacks."""


def _explained(
    job: Job, record: Record, relations: Sequence[Relation], terms: Sequence[CovariateTerms]
) -> _Explained:
    pairs = list(zip(relations, terms, strict=True))
    first, *rest = (
        term * slope
        for relation, its_terms in pairs
        for term, slope in zip(its_terms.fields, relation.slopes.fields(record), strict=False)
    )
    factors = [relation.absence_factor**its_terms.lacking for relation, its_terms in pairs]
    return _Explained(tiles.staged(job, record, sum(rest, first)), np.prod(factors, axis=0))


def _on_offer(job: Job, records: Sequence[Record], index: int) -> list[Covariate]:
    """List the covariates of one of the run's `records`, and its neighbours among them."""
    others = sorted({*range(len(records))} - {index}, key=lambda i: (abs(i - index), i))
    record, chosen = records[index], [records[i] for i in others[:MOST_VARIABLES]]
    return [*record.covariates, *(covariates.from_record(job, record, other) for other in chosen)]


class _Fitted(NamedTuple):
    slopes: np.ndarray
    """(term, season, row, column)."""
    owners: np.ndarray
    """The number of the field that each term belongs to."""
    misses: np.ndarray


class _Regression:
    """The observations give the slopes, and the validation points say how much of each holds."""

    def __init__(self, variable: Fitting, fields: Sequence[CovariateTerms]) -> None:
        training, candidates = variable.training, variable.candidates
        terms, plain = [t for each in fields for t in each.fields], candidates.plain
        self.moments = Moments.of(variable.job, training, terms, training.anomaly - plain)
        self.owners = np.repeat(np.arange(len(fields)), [len(each.fields) for each in fields])
        # What the local OI would miss of each term is what a slope of one adds to the analysis.
        zeros = restricted(Constant(0.0), training.anomaly)
        points = candidates.tiles.run(candidates.local.trial(training, zeros, terms, rough=True))
        self.changes, (self.misses,) = points.fields, candidates.misses([plain])
        self.around = self.moments.lattice.at_points(points.images, points.pixels)

    def on(self, chosen: Sequence[int]) -> _Fitted:
        """Regress on the terms of the fields with these numbers, all together."""
        terms = np.flatnonzero(np.isin(self.owners, chosen))
        if not len(terms):
            return _Fitted(np.zeros(0), terms, self.misses)
        at_nodes = slopes.regress(self.moments.covariances, terms)
        changes = self.changes[terms] * [self.around.interpolate(slope) for slope in at_nodes]
        steps = gains.steps(self.misses + changes.sum(axis=0), changes, SLOPE_SPREAD)
        factors = (1 + steps).clip(0, 2)
        scaled = at_nodes * factors[:, None, None, None]
        return _Fitted(scaled, self.owners[terms], self.misses + factors @ changes)


def _relations(
    variable: Fitting,
    regression: _Regression,
    fields: Sequence[CovariateTerms],
    kept: Sequence[int],
) -> list[Relation]:
    together, relations = regression.on(kept), []
    candidates, lattice = variable.candidates, regression.moments.lattice
    for number in kept:
        terms = fields[number]
        present = ~terms.lacking[candidates.points.images]
        without = regression.on([other for other in kept if other != number]).misses
        factor = slopes.absence_factor(
            without[present], together.misses[present], candidates.local.covariance.noise
        )
        its_slopes = Regional.of(variable.job, lattice, together.slopes[together.owners == number])
        relations.append(Relation(terms.name, terms.static, terms.maps, its_slopes, factor))
    return relations


def _gain(variable: Fitting, used: bool, before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    """Describe what a field gains, for the result's `choices`."""
    without, with_it = (gains.rmse(m) * variable.record.scaling.scale for m in (before, after))
    return {"used": used, "rmse_without": without, "rmse_with": with_it}


class OtherFields(Component[Relations]):
    name = "other_fields"
    stores = Relations
    heeds = ("covariate",)

    def cost(self, series: Series, settings: Settings) -> Cost:
        count = len(settings.variable(series.name).covariate)
        has_others = len(settings.variables or settings.var) > 1
        # Each covariate is filled once. Another variable is filled, and what all explain is staged,
        # once without the validation points and once with them.
        return Cost(cubes=count, mosaics=count + 2 * has_others + 2 * bool(count or has_others))

    def fit(self, variable: Fitting) -> Relations | None:
        job, run = variable.job, variable.run
        if len(run.variables) == 1 and not variable.record.covariates:
            return None
        run.fit_backgrounds(run.variables)
        with job.stage("covariates"):
            trainings = [each.observed.training() for each in run.variables]
            offered = _on_offer(job, trainings, run.variables.index(variable))
            fields = [
                t for each in offered if (t := covariate_terms.fit(job, variable.training, each))
            ]
            (alone,) = variable.candidates.misses([variable.candidates.plain])
            report = {each.name: _gain(variable, False, alone, alone) for each in offered}
            relations, kept = [], []
            if fields:
                regression = _Regression(variable, fields)
                for number, terms in enumerate(fields):
                    helped = regression.on([number]).misses
                    used = variable.is_clear_gain(f"regression on {terms.name}", alone, helped)
                    report[terms.name] = _gain(variable, used, alone, helped)
                    kept += [number] * used
                relations = _relations(variable, regression, fields, kept)
        if relations:
            # A field that helps the means may still harm the EOFs, to which its errors are noise.
            explained = _explained(job, variable.training, relations, [fields[i] for i in kept])
            rival = variable.rival(variable.record.taking_out(explained.field))
            before, after = variable.candidates.blend_misses(), rival.candidates.blend_misses()
            if variable.is_clear_gain("backgrounds of what other fields leave", before, after):
                variable.adopt(rival)
                variable.gap_factors = variable.gap_factors * explained.gap_factors
            else:
                rival.candidates.discard_fill()
                report |= {each.name: _gain(variable, False, before, after) for each in relations}
                relations = []
        variable.report("covariates", [{"name": name} | gain for name, gain in report.items()])
        return Relations(relations) if relations else None

    def apply(self, state: Relations, variable: Filling) -> None:
        job, record, variables = variable.job, variable.record, variable.run.variables
        with job.stage("covariates"):
            offered = _on_offer(
                job, [each.observed for each in variables], variables.index(variable)
            )
            by_name = {each.name: each for each in offered}
            terms = [
                covariate_terms.apply(
                    job,
                    record,
                    by_name.get(relation.name, Covariate(relation.name, covariates.ABSENT)),
                    relation.static,
                    relation.maps,
                    variable.fitted.step,
                )
                for relation in state.relations
            ]
            explained = _explained(job, record, state.relations, terms)
        variable.record = record.taking_out(explained.field)
        variable.gap_factors = variable.gap_factors * explained.gap_factors
