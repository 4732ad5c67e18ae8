"""Applying the stored model to one window."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.commands.update import drift
from xdineof.commands.update.changes import Changes
from xdineof.commands.update.windows import Window
from xdineof.cubes.fields import Field
from xdineof.cubes.plan import Layout
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Job
from xdineof.methods import model
from xdineof.output import cf
from xdineof.output.layers import OBSERVATIONS, Renderer
from xdineof.stages import intake

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Revision:
    """The new analysis of one variable in one window. Images are counted as in the store."""

    renderer: Renderer
    observations: Field
    """With those outside the model's domain, which a refit will want."""
    first: int
    revised: np.ndarray
    layers: list[str]

    def render(self, images: slice, area: Sequence[slice]) -> dict[str, np.ndarray]:
        region: Region = (
            slice(images.start - self.first, images.stop - self.first),
            area[0],
            area[1],
        )
        orientation = self.renderer.orientation
        everything = orientation.transpose(orientation.read(self.observations, region))
        return self.renderer.render(region) | {f"{OBSERVATIONS}/{self.renderer.name}": everything}


def _stage(
    job: Job, changes: Changes, span: slice, layout: Layout, variable: model.Preparation
) -> tuple[Record, Field]:
    """The window within the model's domain, and all of its observations."""
    series = changes.series(np.r_[span])
    layout = replace(layout, shape=series.shape)
    domain = variable.gap_flags[0] != cf.LAND
    within = replace(series, domain=domain)
    masked = job.settings.variable(series.name).mask
    record = intake.stage(job, within if masked else series, layout, variable.scaling)
    if not (outside := np.count_nonzero(record.census.per_pixel[~domain])):
        return record, record.observations
    log.warning(
        "%s has observations in %d cells that had none at the fit; they are kept, and a refit "
        "will fill those cells",
        *(series.name, outside),
    )
    return intake.stage(job, within, layout, variable.scaling), record.observations


def revise(
    job: Job,
    fitted: model.Model,
    changes: Sequence[Changes],
    window: Window,
    layouts: Sequence[Layout],
) -> tuple[list[Revision], list[drift.Misses]]:
    with job.stage("read"):
        each = zip(changes, window.spans, layouts, fitted.variables, strict=True)
        staged = [_stage(job, *own) for own in each]
    records = model.restore(job, fitted, [record for record, _ in staged])
    analyses = model.apply(job, fitted, records)
    revisions, new = [], []
    for i, (record, span, revised) in enumerate(
        zip(records, window.spans, window.revised, strict=True)
    ):
        renderer = Renderer.of(job, record, analyses[i], fitted.variables[i].gap_flags)
        layers = [layer.path for layer in renderer.layers(record)]
        revisions.append(Revision(renderer, staged[i][1], span.start, revised, layers))
        new.append(changes[i].added[span] & np.isin(np.r_[span], revised))
    return revisions, drift.measure(job, fitted, records, new)
