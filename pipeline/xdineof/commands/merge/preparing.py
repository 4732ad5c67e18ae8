"""Stage what is new in the sources, fit their corrections, and list the time steps to make."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdineof.commands.merge import store as stores
from xdineof.commands.merge.layout import TIME, MergeLayout, StepMaker, StepWork
from xdineof.commands.merge.request import MergeRequest
from xdineof.commands.merge.staging import Listing, Staged
from xdineof.commands.merge.store import MergedStore
from xdineof.commands.merge.target import BinningGrid
from xdineof.commands.validate.units import check_offset
from xdineof.conventions.calendars import GREGORIAN
from xdineof.conventions.units import temperature_scale
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.merging import fitting
from xdineof.merging.fitting import Findings, SourceModel, Staging
from xdineof.merging.intake import Binner
from xdineof.merging.ledger import Arrivals, Ledger, by_step
from xdineof.reading import TimeAxis
from xdineof.reading.time.axis import day_of
from xdineof.settings import duration_in_days
from xdineof.settings.merging import READING_RULES
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)

MOST_STEPS = 100_000
SPARSE_STEPS = 0.2


@dataclass(frozen=True, eq=False)
class Prepared:
    """A merge whose sources are staged and fitted. Only its time steps remain to be made."""

    layout: MergeLayout
    attrs: dict[str, Any]
    ledger: Ledger
    model: SourceModel
    maker: StepMaker
    work: list[StepWork]
    files_read: int

    def summary(self) -> dict[str, Any]:
        described = self.layout.source_variables(self.model)
        prefix = f"{self.layout.name}_"
        sources = {
            name: {
                key.removeprefix(prefix): float(v.values[number]) for key, v in described.items()
            }
            for number, name in enumerate(self.layout.sources)
        }
        steps = sum(bool(step.scenes) for step in self.work)
        return {"sources": sources, "files_read": self.files_read, "steps_merged": steps}


def deciding(request: MergeRequest) -> dict[str, Any]:
    """Return the settings that a later run has to repeat, as JSON data."""
    run, rules = request.settings, set(READING_RULES) - {"skip_bad_files"}
    sources = [
        source.model_dump(mode="json", exclude_defaults=True, exclude={"inputs", "skip_bad_files"})
        for source in request.sources
    ]
    return run.model_dump(mode="json", include={*rules, "log", "bbox"}) | {
        "sources": sources,
        "grid": run.grid if isinstance(run.grid, float) else None,
        "step": duration_in_days(run.step),
        "reference": request.names[request.reference],
    }


def require_same_settings(request: MergeRequest, store: MergedStore) -> None:
    stored, asked = store.record["settings"], json.loads(json.dumps(deciding(request)))
    if changed := [key for key in asked if asked[key] != stored.get(key, asked[key])]:
        raise InputError(
            f"{store.result.location} was merged with other settings: {', '.join(changed)}; repeat "
            "those, or merge anew from all the files, with --overwrite or into another store"
        )


def _time_steps(staged: Staged, store: MergedStore | None, step_days: float) -> range:
    steps = {*staged.steps_of_images, *(scene.step for scene in staged.scenes)}
    steps |= {store.steps[0], store.steps[-1]} if store else set()
    if max(steps) - min(steps) >= MOST_STEPS:
        ends = TimeAxis.from_days(TIME, np.array([min(steps), max(steps)]) * step_days, GREGORIAN)
        raise InputError(
            f"the sources run from {ends.label(0)} to {ends.label(1)}, which is over "
            f"{MOST_STEPS:,} time steps; give --start and --end, or a longer --step"
        )
    if not store and len(steps) < SPARSE_STEPS * (max(steps) - min(steps)):
        log.warning("Most time steps have no observation; a longer --step may suit these sources")
    return range(min(steps), max(steps) + 1)


def _require_overlap(listing: Listing, staged: Staged) -> None:
    """Refuse a source that has no value on the grid.

    Only a first run asks this, since the swaths of a later night may well all miss the grid.
    """
    for source in sorted(staged.with_values - {scene.source for scene in staged.scenes}):
        raise InputError(
            f"source {listing.request.names[source]}: none of its values lies on the grid; check "
            "its positions, --grid and --bbox, or leave the source out"
        )
    if not staged.scenes:
        raise InputError(
            f"no usable value is in {', '.join(listing.request.names)}; check --start, --end, "
            "--min-quality and --keep-where"
        )


def _require_one_scale(model: SourceModel, names: Sequence[str], units: str) -> None:
    """Temperatures whose units are missing or wrong would pass for a bias of 273 degrees."""
    summaries = model.findings.summaries
    counts = summaries.counts.sum(axis=(0, 2), dtype=float)
    sums = (summaries.counts * summaries.means).sum(axis=(0, 2), dtype=float)
    first, *others = np.flatnonzero(counts).tolist() or [0]
    for source in others if temperature_scale(units) else ():
        means = sums[[first, source]] / counts[[first, source]]
        remedy = f"give the right units with --set NAME.units=UNITS, for it or for {names[first]}"
        check_offset(means[0], means[1], f"source {names[source]}", remedy)


def _work(
    steps: range, arrivals: Arrivals, scenes: dict, model: SourceModel, store: MergedStore | None
) -> list[StepWork]:
    """List the time steps to write: new and changed ones, or all if the record begins earlier."""
    held, work = store.steps if store else range(0), []
    for place, step in enumerate(steps):
        new = scenes[step] if step in arrivals.anew else arrivals.added.get(step, [])
        if new or step not in held or held.start != steps.start:
            stored = held.index(step) if step in held and step not in arrivals.anew else None
            work.append(
                StepWork(place, step, new, model.slow_fields(step) if new else None, stored)
            )
    return work


def prepare(
    job: Job, listing: Listing, store: MergedStore | None, scratch: Location
) -> Prepared | None:
    """Read the new files and fit the corrections. Return None if the store lacks nothing."""
    request, run = listing.request, listing.request.settings
    step_days, lead = duration_in_days(run.step), next(iter(listing.readers.values()))
    attrs = dict(store.result.array(store.name).attrs) if store else lead.attrs
    units = store.record["units"] if store else lead.units
    listing.require_units_like(units)
    in_log = store.record["log"] if store else listing.works_in_log()
    target = BinningGrid.of(listing, store, job.cluster)
    period = (
        day_of(run.start, GREGORIAN) if run.start else -np.inf,
        day_of(run.end, GREGORIAN, end=True) if run.end else np.inf,
    )
    folder = scratch / "scenes"
    binner = Binner(target.locator(), target.globe, step_days, period, units, in_log, folder)

    ledger = store.ledger() if store else Ledger()
    fresh = [entry for entry in listing.entries if not ledger.has(entry)]
    unchanged = {entry.key: entry for entry in listing.entries if ledger.has(entry)}
    staged = listing.stage(job, binner, fresh)
    if not store:
        _require_overlap(listing, staged)
    arrivals = ledger.arrivals(staged.scenes, unchanged)
    steps, final = (
        _time_steps(staged, store, step_days),
        target.final(staged.scenes, store, job.cluster),
    )
    again = [unchanged[key] for key in sorted(ledger.files_in(arrivals.anew)) if key in unchanged]
    restaged = listing.stage(job, binner, again, arrivals.anew)
    if restaged.skipped:
        raise InputError("a file that was merged before cannot be read now; restore or remove it")
    read = [*staged.scenes, *restaged.scenes]
    after = ledger.after(
        [e for e in listing.entries if e.key not in staged.skipped], read, arrivals
    )
    if arrivals.refused:
        log.warning(
            "A changed file is not taken into %d time steps, since other files of them are gone",
            len(arrivals.refused),
        )
    has_news = after.scenes != ledger.scenes or after.versions.items() - ledger.versions.items()
    if store and steps == store.steps and not has_news:
        return None

    name = store.name if store else lead.variable
    attrs = {**attrs, "units": units} if units else attrs
    layout = MergeLayout(name, attrs, final.grid, steps, step_days, request.names, in_log)
    staging = Staging(folder, final.crop)
    scenes = {step: group for step, group in by_step(read).items() if step in arrivals.anew}
    earlier = store.findings() if store else Findings.none(len(request.names), layout.boxes)
    model = fitting.fit(job, staging, scenes, earlier, layout.boxes, request.reference, step_days)
    _require_one_scale(model, request.names, units)
    fitting.warn_of_sources(model, request.names)
    names = list(layout.large_variables())
    arrays = [store.result.array(name) for name in names] if store else []
    order = final.grid.rows, final.grid.columns
    maker = StepMaker(names, staging, model.combiner, *order, in_log, arrays)
    record = {"units": units, "log": in_log, "degrees": final.degrees}
    record["settings"] = deciding(request)
    work = _work(steps, arrivals, scenes, model, store)
    root = stores.root_attrs(layout, record)
    return Prepared(layout, root, after, model, maker, work, len(fresh) + len(again))
