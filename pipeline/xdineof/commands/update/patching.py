"""Drafting the chunks and metadata of a store that an update changes, and no others."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from xdineof.commands.update.changes import Changes
from xdineof.commands.update.revising import Revision
from xdineof.conventions.calendars import DAY
from xdineof.cubes.regions import Region, extent, regions, runs
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.output import stamps
from xdineof.output.frame import Orientation
from xdineof.output.layers import OBSERVATIONS
from xdineof.output.result import Result
from xdineof.output.splicing import NONE
from xdineof.storage.guard import METADATA
from xdineof.storage.locations import Location


@dataclass(frozen=True, eq=False)
class _Rewrite:
    """Makes whole chunks of one variable's layers out of stored and revised images."""

    name: str
    orientation: Orientation
    layers: dict[str, tuple[zarr.Array, zarr.Array]]
    """By path, the stored array and the drafted one."""
    origin: np.ndarray
    fresh: np.ndarray
    revisions: Sequence[Revision]

    def write(self, region: Region) -> None:
        times, *area = region
        cubes = {path: self._stored(old, region) for path, (old, _) in self.layers.items()}
        validation = f"{OBSERVATIONS}/{self.name}_validation"
        for revision in self.revisions:
            revised = revision.revised
            for _, images in runs(revised[(revised >= times.start) & (revised < times.stop)]):
                at = slice(images.start - times.start, images.stop - times.start)
                fresh = self.fresh[images]
                for path, cube in revision.render(images, area).items():
                    target, source = self._by_image(cubes[path])[at], self._by_image(cube)
                    if not path.startswith(f"{OBSERVATIONS}/"):
                        target[:] = source
                    elif path != validation:
                        target[fresh] = source[fresh]
        cubes[validation] *= ~np.isnan(cubes[f"{OBSERVATIONS}/{self.name}"])
        for path, (_, new) in self.layers.items():
            new[self.orientation.arrange(region)] = cubes[path]

    def _by_image(self, cube: np.ndarray) -> np.ndarray:
        return np.moveaxis(cube, self.orientation.axes.index(0), 0)

    def _stored(self, array: zarr.Array, region: Region) -> np.ndarray:
        cube = np.zeros(self.orientation.arrange(extent(region)), array.dtype)
        origin = self.origin[region[0]]
        if len(kept := origin[origin != NONE]):
            old = self.orientation.arrange((slice(int(kept[0]), int(kept[-1]) + 1), *region[1:]))
            self._by_image(cube)[origin != NONE] = self._by_image(np.asarray(array[old]))
        return cube


class Patch:
    """Only the lengths of arrays change, so their attributes and chunks stay as stored."""

    def __init__(self, job: Job, result: Result, draft: Location) -> None:
        self._job, self._result, self._draft = job, result, draft
        self._root = json.loads((result.location / METADATA).read_bytes())
        self._drafted: dict[str, Any] = {}

    def variable(self, changes: Changes, revisions: Sequence[Revision]) -> None:
        series, count = changes.stored.series, len(changes.days)
        orientation = revisions[0].renderer.orientation
        axis = orientation.axes.index(0)
        layers = {
            path: (self._result.array(path), self._lengthened(path, axis, count))
            for path in revisions[0].layers
        }
        touched = changes.origin != np.arange(count)
        for revision in revisions:
            touched[revision.revised] = True
        # Two tasks that shared a chunk would lose data.
        size = orientation.arrange(series.chunks)
        if any((old.shards or old.chunks) != size for old, _ in layers.values()):
            raise InputError(
                f"the arrays of {series.name} in {self._result.location} have been rechunked; "
                "fill the store anew"
            )
        chunks = regions((count, *series.shape[1:]), series.chunks)
        rewrite = _Rewrite(
            series.name, orientation, layers, changes.origin, changes.fresh, revisions
        )
        self._job.map(rewrite.write, [chunk for chunk in chunks if touched[chunk[0]].any()])

        self._lengthened(f"{stamps.GROUP}/{series.name}", 0, count)[:] = changes.digests()
        times = np.rint(changes.days * DAY) if series.time.calendar else changes.days
        for group in ("", f"{OBSERVATIONS}/"):
            array = self._lengthened(group + changes.stored.time_dim, 0, count)
            if not np.array_equal(times.astype(array.dtype), times):
                raise InputError(
                    f"the times of {series.name} do not fit the store's, which are {array.dtype}; "
                    "give the input times of that type, or fill the store anew"
                )
            array[:] = times.astype(array.dtype)

    def finish(self, attrs: Mapping[str, Any], time_dims: set[str]) -> None:
        """The root: these attributes, and the consolidated metadata that readers go by."""
        nodes = (self._root.get("consolidated_metadata") or {}).get("metadata", {})
        for path, node in nodes.items():
            along = time_dims & set(node.get("dimension_names") or ())
            if (
                along
                and path not in self._drafted
                and path.rpartition("/")[0] in ("", OBSERVATIONS)
            ):
                raise InputError(
                    f"{self._result.location} holds {path}, which xdineof did not write and cannot "
                    "lengthen; move it to a store of its own"
                )
        nodes.update(self._drafted)
        self._root["attributes"] |= attrs
        (self._draft / METADATA).write_bytes(_encoded(self._root))

    def _lengthened(self, path: str, axis: int, length: int) -> zarr.Array:
        metadata = json.loads((self._result.location / path / METADATA).read_bytes())
        metadata["shape"][axis] = length
        self._drafted[path] = metadata
        (self._draft / path / METADATA).write_bytes(_encoded(metadata))
        array = zarr.open_array(self._draft.zarr_store(), path=path, mode="r+", zarr_format=3)
        # A chunk that has become empty must still replace the stored one.
        return array.with_config({"write_empty_chunks": True})


def _encoded(metadata: Mapping[str, Any]) -> bytes:
    return json.dumps(metadata, indent=2).encode()
