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
from xdineof.output.layers import OBSERVATIONS
from xdineof.reading import Series
from xdineof_tasks import census


def _coverage(observations: Field, region: Region) -> tuple[np.ndarray]:
    return (census.coverage(observations.read(region))[1],)


def _in_log10(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return errors / (values * np.float32(np.log(10)))


def stored_record(job: Job, variable: Canonical, prepared: Preparation) -> Record:
    name, result = variable.name, variable.result
    observations = InStore(variable, f"{OBSERVATIONS}/{name}")
    dims = (variable.time.dim, *variable.grid.dims)
    series = Series(
        name, {}, dims, variable.time, variable.grid, observations, np.dtype("f4"), variable.chunks
    )
    layout = lay_out(series, job.settings, job.cluster.memory_per_thread // 2)
    errors: Field | None = None
    if f"{name}_error" in result.dataset(OBSERVATIONS):
        errors = InStore(variable, f"{OBSERVATIONS}/{name}_error")
        errors = Apply(_in_log10, errors, observations) if prepared.scaling.log else errors
    counted = job.totals(partial(_coverage, observations), slabs(layout.shape, layout.block))
    per_image, paired = np.vstack([counts for (counts,) in counted]).T
    domain = prepared.gap_flags[0] != cf.LAND
    rejected = Apply(partial(np.equal, cf.OUTLIER), InStore(variable, f"{name}_flag"))
    record = Record(
        series,
        job.settings.variable(name),
        layout,
        observations,
        errors,
        domain,
        Census(domain, per_image, paired / np.maximum(per_image, 1)),
        prepared.scaling,
        rejected=rejected if prepared.screen else None,
    )
    return prepared.climatology.remove(record) if prepared.climatology else record
