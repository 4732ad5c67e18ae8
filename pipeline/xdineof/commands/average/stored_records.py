"""A finished store's observations as records, read in place."""

from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.plan import lay_out
from xdineof.cubes.record import Census, Record
from xdineof.cubes.regions import Region, slabs
from xdineof.execution.job import Job
from xdineof.methods.model import Preparation
from xdineof.output import cf
from xdineof.output.canonical import Canonical, InStore
from xdineof.output.layers import OBSERVATIONS, outside_domain
from xdineof.reading import Series
from xdineof.stages.intake import weighs_by_errors
from xdineof_tasks import census, gaps


def _coverage(observations: Field, region: Region) -> tuple[np.ndarray]:
    return (census.coverage(observations.read(region))[1],)


def _weighing_errors(log: bool, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return gaps.usable_errors(log, errors, values).astype(np.float32)


def stored_record(job: Job, variable: Canonical, prepared: Preparation) -> Record:
    name = variable.name
    options, log = job.settings.variable(name), prepared.scaling.log
    as_read = InStore(variable, f"{OBSERVATIONS}/{name}")
    dims = (variable.time.dim, *variable.grid.dims)
    dtype = variable.array(as_read.path).dtype
    series = Series(name, {}, dims, variable.time, variable.grid, as_read, dtype, variable.chunks)
    layout = lay_out(series, job.settings, job.cluster.memory_per_thread // 2)
    usable = Apply(partial(gaps.usable, log), as_read, outside_domain(prepared.gap_flags))
    observations = Apply(np.log10, usable) if log else usable
    errors = errors_as_read = None
    if weighs_by_errors(options):
        errors_as_read = InStore(variable, f"{OBSERVATIONS}/{name}_error")
        errors = Apply(partial(_weighing_errors, log), errors_as_read, usable)
    counted = job.totals(partial(_coverage, usable), slabs(layout.shape, layout.block))
    per_image, paired = np.vstack([counts for (counts,) in counted]).T
    domain = prepared.gap_flags[0] != cf.LAND
    # An outlier that was left empty has the flag of its emptiness.
    rejected = Apply(partial(np.not_equal, cf.OBSERVED), InStore(variable, f"{name}_flag"))
    record = Record(
        series,
        options,
        layout,
        observations,
        errors,
        as_read,
        errors_as_read,
        domain,
        Census(domain, per_image, paired / np.maximum(per_image, 1)),
        prepared.scaling,
        rejected=rejected if prepared.screen else None,
    )
    return prepared.climatology.remove(record) if prepared.climatology else record
