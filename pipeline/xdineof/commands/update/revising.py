"""Applying the stored model to one window."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.commands import pipeline
from xdineof.commands.update import drift
from xdineof.commands.update.schedule import Schedule
from xdineof.commands.update.windows import Window
from xdineof.cubes.plan import Layout
from xdineof.cubes.record import Demand, Record
from xdineof.cubes.regions import Region, runs, span_of
from xdineof.execution.job import Job
from xdineof.methods import apply, method_of
from xdineof.methods.model import Model, VariableModel
from xdineof.output.layers import Renderer, outside_domain
from xdineof.reading.references import open_changing_mask
from xdineof.settings import ARRAY
from xdineof.stages import intake
from xdineof.storage.fetching import Fetch


@dataclass(frozen=True, eq=False)
class Revision:
    """The new analysis of one variable in one window. Images are counted as in the store."""

    renderer: Renderer
    first: int
    revised: np.ndarray
    layers: dict[str, np.dtype]
    """By path, the type that each needs."""

    def render(self, images: slice, area: Sequence[slice]) -> dict[str, np.ndarray]:
        return self.renderer.render(self._in_window(images, area))

    def reads(self, images: slice, area: Sequence[slice]) -> Iterable[Fetch]:
        return self.renderer.reads(self._in_window(images, area))

    def revised_within(self, times: slice) -> list[slice]:
        """The runs of consecutive revised images among these."""
        inside = (self.revised >= times.start) & (self.revised < times.stop)
        return [images for _, images in runs(self.revised[inside])]

    def _in_window(self, images: slice, area: Sequence[slice]) -> Region:
        return slice(images.start - self.first, images.stop - self.first), area[0], area[1]


def _stage(
    job: Job, schedule: Schedule, span: slice, layout: Layout, variable: VariableModel
) -> Record:
    series = schedule.series(np.r_[span])
    reference = job.settings.variable(series.name).mask
    if series.changing_mask and reference and reference != ARRAY:
        current = open_changing_mask(reference, series, job.settings.storage_options)
        series = replace(series, changing_mask=current.before(series.changing_mask))
    layout = replace(layout, shape=series.shape)
    return intake.stage(job, series, layout, variable.scaling, outside_domain(variable.gap_flags))


def revise(
    job: Job,
    fitted: Model,
    schedules: Sequence[Schedule],
    window: Window,
    layouts: Sequence[Layout],
) -> tuple[list[Revision], list[drift.Misses]]:
    with job.stage("read"):
        each = zip(schedules, window.spans, layouts, fitted.variables, strict=True)
        staged = [_stage(job, *own) for own in each]
    method = method_of(job.settings)
    records = [
        replace(record, wanted=Demand(span_of(revised - span.start)))
        for record, span, revised in zip(
            apply.prepare(job, method, fitted, staged), window.spans, window.revised, strict=True
        )
    ]
    analyses = apply.apply(job, method, fitted, records)
    renderers = pipeline.renderers_of(job, fitted, records, analyses)
    revisions, new = [], []
    for i, (record, span, revised) in enumerate(
        zip(records, window.spans, window.revised, strict=True)
    ):
        renderer = renderers[i]
        layers = {layer.path: layer.dtype for layer in renderer.layers(record)}
        revisions.append(Revision(renderer, span.start, revised, layers))
        new.append(schedules[i].added[span] & np.isin(np.r_[span], revised))
    return revisions, drift.measure(job, fitted, records, new)
