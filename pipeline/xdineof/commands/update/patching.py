"""Drafting the chunks and metadata of a store that an update changes, and no others."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from xdineof.commands.update.revising import Revision
from xdineof.commands.update.schedule import Schedule
from xdineof.conventions import flag_values
from xdineof.conventions.calendars import DAY
from xdineof.cubes.regions import Region, extent, regions, runs
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.output import cf, levels, stamps, writing
from xdineof.output.additions import Additions
from xdineof.output.frame import Orientation
from xdineof.output.result import Result
from xdineof.output.splicing import NONE
from xdineof.output.variables import (
    FLAG,
    LARGE_SCALE_ERROR,
    OBSERVATIONS,
    SMALL_SCALE_ERROR,
    VALIDATION,
)
from xdineof.reading.time import labels
from xdineof.storage import nodes
from xdineof.storage.draft import Draft, Tasks, Values
from xdineof.storage.fetching import Declared, Fetch, reads_of
from xdineof.storage.workspace import Workspace

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Rewrite:
    """Makes whole chunks of one variable's layers out of stored and revised images."""

    names: Sequence[str]
    """Its own, and that of a direction which is rendered with it."""
    orientation: Orientation
    layers: dict[str, zarr.Array]
    """The stored arrays by their paths."""
    dtypes: dict[str, np.dtype]
    """Their types as they will be."""
    origin: np.ndarray
    fresh: np.ndarray
    revisions: Sequence[Revision]

    def render(self, region: Region) -> Iterator[Values]:
        times, *area = region
        cubes = {path: self._stored(path, region) for path in self.layers}
        validations = {VALIDATION.path(name): FLAG.path(name) for name in self.names}
        for revision in self.revisions:
            for images in revision.revised_within(times):
                at = slice(images.start - times.start, images.stop - times.start)
                fresh = self.fresh[images]
                rendered = revision.render(images, area)
                for path, cube in cubes.items():
                    target, source = self._by_image(cube)[at], self._by_image(rendered[path])
                    if not path.startswith(f"{OBSERVATIONS}/"):
                        target[:] = source
                    elif path not in validations:
                        target[fresh] = source[fresh]
        for validation, flag in validations.items():
            cubes[validation] *= np.isin(cubes[flag], (flag_values.OBSERVED, flag_values.OUTLIER))
        for path, cube in cubes.items():
            yield path, self.orientation.arrange(region), cube

    def reads(self, region: Region) -> Iterator[Fetch]:
        """The requests of `render`."""
        times, *area = region
        for _, images in runs(self.origin[times][self.origin[times] != NONE]):
            for array in self.layers.values():
                yield from reads_of(array, self.orientation.arrange((images, *area)))
        for revision in self.revisions:
            for images in revision.revised_within(times):
                yield from revision.reads(images, area)

    def convert(self, paths: Sequence[str], region: Region) -> Iterator[Values]:
        """For chunks of which only the type changes."""
        for path in paths:
            yield path, self.orientation.arrange(region), self._stored(path, region)

    def _by_image(self, cube: np.ndarray) -> np.ndarray:
        return np.moveaxis(cube, self.orientation.axes.index(0), 0)

    def _stored(self, path: str, region: Region) -> np.ndarray:
        array = self.layers[path]
        cube = np.zeros(self.orientation.arrange(extent(region)), self.dtypes[path])
        origin = self.origin[region[0]]
        if len(kept := origin[origin != NONE]):
            old = self.orientation.arrange((slice(int(kept[0]), int(kept[-1]) + 1), *region[1:]))
            # Forecasts whose times an update does not keep are passed over.
            images = self._by_image(np.asarray(array[old]))[kept - kept[0]]
            self._by_image(cube)[origin != NONE] = images
        return cube


class Patch:
    """Arrays keep their attributes and chunks. They grow longer, and float64 if images need it."""

    def __init__(self, job: Job, result: Result, place: Workspace) -> None:
        self._job, self._result, self._place = job, result, place
        self._origins: dict[str, np.ndarray] = {}
        self._labels: dict[str, list[labels.Piece]] = {}
        self.draft = Draft(hide=False, message="xdineof update")

    def variable(self, schedule: Schedule, revisions: Sequence[Revision]) -> None:
        stored, days = schedule.changes.stored, schedule.axis.days
        series, count = stored.series, len(days)
        orientation = revisions[0].renderer.orientation
        axis = orientation.axes.index(0)
        self._result.prefetch([*revisions[0].layers, stored.time_dim])
        layers = {
            path: self._result.array(path)
            for path in revisions[0].layers
            # Earlier versions wrote the scales without their errors. A refit adds those.
            if path
            not in (LARGE_SCALE_ERROR.path(series.name), SMALL_SCALE_ERROR.path(series.name))
            or nodes.is_array(self._result.node(path))
        }
        touched = schedule.origin != np.arange(count)
        for revision in revisions:
            touched[revision.revised] = True
        # Two tasks that shared a chunk would lose data.
        size = orientation.arrange(series.chunks)
        if any((old.shards or old.chunks) != size for old in layers.values()):
            raise InputError(
                f"the arrays of {series.name} in {self._result.location} have been rechunked; "
                "fill the store anew"
            )
        chunks = regions((count, *series.shape[1:]), series.chunks)
        dtypes = {
            path: np.promote_types(old.dtype, revisions[0].layers[path])
            for path, old in layers.items()
        }
        names = [name for name in (series.name, series.direction) if name and name in layers]
        rewrite = _Rewrite(
            names, orientation, layers, dtypes, schedule.origin, schedule.fresh, revisions
        )
        widened = [path for path, old in layers.items() if old.dtype != dtypes[path]]
        for path in layers:
            self._lengthen(path, axis, touched, widen=path in widened)
        if widened:
            log.info("Converting %s to float64, as the input is", ", ".join(widened))
            rest = [chunk for chunk in chunks if not touched[chunk[0]].any()]
            self.draft.tasks.append(Tasks(widened, partial(rewrite.convert, widened), rest))
        wanted = [chunk for chunk in chunks if touched[chunk[0]].any()]
        render = Declared(rewrite.render, rewrite.reads)
        self.draft.tasks.append(Tasks(list(layers), render, wanted, len(layers)))
        # While images are only appended, the old metadata goes on describing a sound store.
        self.draft.hide |= bool(widened) or not schedule.only_appends
        self._origins[stored.time_dim] = schedule.origin

        self._rewritten(f"{stamps.GROUP}/{series.name}", count)[:] = schedule.digests()
        if self._job.settings.step or self._job.settings.forecast:
            path = f"{stamps.GROUP}/{stamps.IMAGE_DAYS.format(series.name)}"
            self._rewritten(path, count)[:] = schedule.axis.image_days
        every = np.arange(count)
        for name, label in schedule.series(every).labels.items() if stored.label_names else ():
            self._labels.setdefault(stored.label_names[name], []).append(
                ({"": label}, every, every)
            )
        times = np.rint(days * DAY) if series.time.calendar else days
        for group in ("", f"{OBSERVATIONS}/"):
            array = self._rewritten(group + stored.time_dim, count)
            if not np.array_equal(times.astype(array.dtype), times):
                raise InputError(
                    f"the times of {series.name} do not fit the store's, which are {array.dtype}; "
                    "give the input times of that type, or fill the store anew"
                )
            array[:] = times.astype(array.dtype)

    def finish(self, attrs: Mapping[str, Any]) -> None:
        """Write the chunks, and draft a root with these attributes."""
        for name, pieces in self._labels.items():
            # Variables that share the coordinate may each have brought some of its values.
            label = cf.encoded_label(labels.gathered(len(pieces[0][1]), pieces)[""])
            for path in (name, f"{OBSERVATIONS}/{name}"):
                self._relabel(path, label.values)
        levels.stack_draft(self.draft, self._result.stacks)
        writing.run_tasks(self._job, self._place, self.draft)
        # Opened anew, for what users have added while the chunks were being made.
        additions = Additions(Result.open(self._place.output))
        additions.carry_into_update(self.draft, self._origins, attrs)

    def _relabel(self, path: str, values: np.ndarray) -> None:
        """Whole numbers become floats once an image lacks one."""
        stored = self._result.array(path).dtype
        widen = stored.kind in "iubf" and not np.array_equal(
            np.nan_to_num(values).astype(stored), np.nan_to_num(values)
        )
        widen |= stored.kind in "iub" and bool(np.isnan(values).any())
        self.draft.hide |= widen
        self._rewritten(path, len(values), widen)[:] = values

    def _lengthen(self, path: str, axis: int, changed: np.ndarray, widen: bool = False) -> None:
        node = self._result.node(path)
        if widen:
            node["data_type"], node["fill_value"], changed = "float64", "NaN", np.ones_like(changed)
            for codec in node["codecs"]:
                if codec["name"] == "bytes":
                    codec["configuration"] = {"endian": "little"}
                if codec["name"] == "blosc":
                    codec["configuration"]["typesize"] = 8
        node["shape"][axis] = len(changed)
        self.draft.patch(path, node, axis, changed)

    def _rewritten(self, path: str, length: int, widen: bool = False) -> zarr.Array:
        """An array with one number for each image, for the caller to fill."""
        self._lengthen(path, 0, np.ones(length, bool), widen)
        array = zarr.Array.from_dict(StorePath(self.draft.store, path), self.draft.node(path))
        return array.with_config({"write_empty_chunks": True})
