"""A finished store's observations as records, read in place."""

from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.components.preparation.climatology import Climatology
from xdineof.components.preparation.screening import Screening
from xdineof.conventions import flag_values
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.plan import lay_out
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Census, Record
from xdineof.cubes.regions import Region, slabs
from xdineof.execution.job import Job
from xdineof.methods.model import VariableModel
from xdineof.output.canonical import Canonical, InStore
from xdineof.output.layers import outside_domain
from xdineof.output.variables import FLAG, OBSERVATION, OBSERVATION_ERROR
from xdineof.reading import Series
from xdineof.stages.intake import weighs_by_errors
from xdineof_tasks import census, gaps


def _coverage(observations: Field, region: Region) -> tuple[np.ndarray]:
    return (census.coverage(observations.read(region))[1],)


def _weighing_errors(log: bool, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return gaps.usable_errors(log, errors, values).astype(np.float32)


def stored_record(job: Job, variable: Canonical, prepared: VariableModel) -> Record:
    """Describe the observations without reading any. Its census takes every image as observed."""
    name = variable.name
    options, log = job.settings.variable(name), prepared.scaling.log
    as_read = InStore(variable, OBSERVATION.path(name))
    dims = (variable.time.dim, *variable.grid.dims)
    dtype = variable.array(as_read.path).dtype
    attrs = dict(variable.array(as_read.path).attrs)
    series = Series(
        name, attrs, dims, variable.time, variable.grid, as_read, dtype, variable.chunks
    )
    layout = lay_out(
        series, job.settings, Cost(passes_over_tiles=1), job.cluster.memory_per_thread // 2
    )
    usable = Apply(partial(gaps.usable, log), as_read, outside_domain(prepared.gap_flags))
    observations = Apply(np.log10, usable) if log else usable
    errors = errors_as_read = None
    if weighs_by_errors(options, attrs):
        errors_as_read = InStore(variable, OBSERVATION_ERROR.path(name))
        errors = Apply(partial(_weighing_errors, log), errors_as_read, usable)
    domain = prepared.gap_flags[0] != flag_values.LAND
    # An outlier that was left empty has the flag of its emptiness.
    rejected = Apply(
        partial(np.not_equal, flag_values.OBSERVED), InStore(variable, FLAG.path(name))
    )
    record = Record(
        series.grid,
        series.time,
        layout,
        domain,
        Census(domain, np.ones(len(series.time)), np.ones(len(series.time))),
        series=series,
        options=options,
        observations=observations,
        errors=errors,
        as_read=as_read,
        errors_as_read=errors_as_read,
        scaling=prepared.scaling,
        rejected=rejected if prepared.state(Screening.name) else None,
    )
    cycle = prepared.state(Climatology.name)
    return cycle.taken_out_of(record) if cycle else record


def with_census(job: Job, record: Record) -> Record:
    """Count the observations of each image of a `stored_record`."""
    layout = record.layout
    count = with_reads(partial(_coverage, record.observations), layout, record.observations)
    counted = job.totals(count, slabs(layout.shape, layout.block))
    per_image, paired = np.vstack([counts for (counts,) in counted]).T
    return replace(
        record, census=Census(record.domain, per_image, paired / np.maximum(per_image, 1))
    )
