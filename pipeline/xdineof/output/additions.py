"""The variables, groups and attributes that users add to a store, and how they stay in it."""

import json
import logging
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import zarr

from xdineof.cubes.regions import extent, spans
from xdineof.cubes.time_axis import OutputAxis
from xdineof.errors import InputError
from xdineof.output import cf, stamps
from xdineof.output.canonical import stored_time
from xdineof.output.frame import Frame, frames
from xdineof.output.observations import with_image_days
from xdineof.output.result import Result
from xdineof.output.splicing import NONE, positions, snapped
from xdineof.output.variables import (
    ACTUAL_MISS,
    CUBES,
    EOF,
    FLAG,
    MODEL,
    OBSERVATION,
    OBSERVATIONS,
    PREDICTED_MISS,
    STATE,
)
from xdineof.reading import Series, TimeAxis
from xdineof.reading.formats.zarr_stores import declared_fill
from xdineof.storage import nodes
from xdineof.storage.draft import Draft, Tasks, Values
from xdineof.storage.locations import Location
from xdineof.storage.nodes import PUBLICATION, Node

log = logging.getLogger(__name__)

Written = dict[str, dict[str, int]]
"""For each node that xdineof wrote, a checksum of each attribute that it gave it."""

_DESCRIPTIVE = {"title", "history", "long_name", "standard_name", "comment", "source", "summary"}
"""Of the attributes that xdineof writes, those whose edits it keeps. Others it must compute."""
_ROOT_KEYS = re.compile(
    "Conventions|format_version|xdineof_version|variables|settings|inputs|validation|choices|upkeep"
)
_DEFAULT_TEXTS = re.compile(
    r".* with gaps filled by xdineof|filled by xdineof \S+ with the \w+ \w+"
)
_COMPUTED_KEYS = re.compile(
    r"long_name|standard_name|units(_metadata)?|original_\w+|transform|noise_std|coordinates"
    "|grid_mapping|ancillary_variables|calendar|axis|model|fitted"
)
_TABLE = ("mode", "n_modes", "singular_value", "amplitude", "cv_rmse", "fit_time")


def checksums(attrs: Mapping[str, Any]) -> dict[str, int]:
    return {k: zlib.crc32(json.dumps(v, sort_keys=True).encode()) for k, v in attrs.items()}


def record_all(draft: Draft) -> None:
    """Note that all of the draft so far is xdineof's own."""
    draft.record["written"] = {p: checksums(draft.node(p)["attributes"]) for p in draft.paths()}


def replaced_whole(store: Location) -> dict[str, Node]:
    """The nodes of a store that --overwrite replaces, with a warning of those that users added."""
    stored = nodes.walk(store)
    if names := nodes.root_attributes(store).get("variables"):
        own = _written(stored, json.loads(names))
        if theirs := sorted({*stored} - {*own, PUBLICATION}):
            log.warning("Dropping what you added to %s: %s", store, ", ".join(theirs))
    return stored


class Additions:
    """Those in a store at this moment."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self.stored = nodes.walk(result.location)
        self.stored[""] = nodes.group(nodes.root_attributes(result.location))
        self.written = _written(self.stored, result.names)
        self.paths = sorted({*self.stored} - {*self.written, PUBLICATION})

    def require_keepable(self, inputs: Sequence[Series], overwrite: bool) -> None:
        """Refuse, before the work, a refit that would lose a variable."""
        if not overwrite:
            self._refuse(self._unplaced(self._origins(inputs)))

    def carry_into_refit(self, draft: Draft, inputs: Sequence[Series], overwrite: bool) -> None:
        """Add them to the draft of a whole new store."""
        origins, drafted = self._origins(inputs), draft.paths()
        lost = self._unplaced(origins)
        lost |= {path: "has a name that the result needs" for path in self.paths if path in drafted}
        if not overwrite:
            self._refuse(lost)
        for path, why in lost.items():
            log.warning("Dropping %s, which you added: it %s", path, why)
        for path in set(drafted) & set(self.written) & set(self.stored):
            node, own = draft.node(path), self.written[path]
            attrs = self.stored[path].get("attributes", {})
            theirs = {
                key: attrs[key]
                for key, checksum in checksums(attrs).items()
                if own.get(key) != checksum
                and (key in _DESCRIPTIVE or key not in {*own, *node["attributes"]})
            }
            # A refit copies the attributes of the stored observations, which makes none its own.
            for key in {*attrs} - {*own}:
                draft.record["written"][path].pop(key, None)
            draft.set_node(path, node | {"attributes": node["attributes"] | theirs})
        draft.stored = self.stored
        gone = tuple(f"{path}/" for path in lost)
        self._follow(draft, [p for p in self.paths if not f"{p}/".startswith(gone)], origins)

    def carry_into_update(
        self, draft: Draft, origins: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
    ) -> None:
        """Add them to the draft of an update, which sets `attrs` and has these time axes."""
        self._refuse(self._unplaced({**dict.fromkeys(self._own_dims()), **origins}), "an update")
        for path in draft.paths():
            edited = {"attributes": self.stored[path].get("attributes", {})}
            draft.set_node(path, draft.node(path) | edited)
        written = draft.record["written"] = dict(self.written)
        draft.set_node("", nodes.group(self.stored[""]["attributes"]))
        # An older store does not list the flags that its new images may have.
        flags = {}
        for path in map(FLAG.path, self._result.variables):
            listed = cf.flag_attrs("", cf.masked_meaning(self.stored[path].get("attributes", {})))
            flags[path] = {key: value for key, value in listed.items() if key.startswith("flag_")}
        for path, own in {"": attrs, **flags}.items():
            if path in written:
                node = draft.node(path)
                draft.set_node(path, node | {"attributes": {**node["attributes"], **own}})
                written[path] = written[path] | checksums(own)
        draft.stored, draft.kept = self.stored, set(self.stored)
        self._follow(draft, self.paths, origins)

    def _refuse(self, lost: Mapping[str, str], what: str = "a refit") -> None:
        for path, why in lost.items():
            remedy = ", or pass --overwrite to drop it" if what == "a refit" else ""
            raise InputError(
                f"{what} of {self._result.location} would lose {path}, which you added: it {why}; "
                f"move it to a store of its own{remedy}"
            )

    def _origins(self, inputs: Sequence[Series]) -> dict[str, np.ndarray | None]:
        """For each time axis, the stored index of each new image. None for an unchanged axis."""
        found: dict[str, np.ndarray | None] = {}
        for series, frame in zip(inputs, frames(inputs), strict=True) if self.paths else ():
            if frame.time_dim in self.written:
                old = stored_time(self._result, frame.time_dim)
                if old.calendar == series.time.calendar:
                    found[frame.time_dim] = self._same_times(series, old)
            if self._has_grid(series, frame):
                found |= dict.fromkeys(filter(None, (*frame.grid_dims, frame.level_dim)))
        return found

    def _same_times(self, series: Series, old: TimeAxis) -> np.ndarray:
        """An image that a change of `step` moves to a new time takes its values along."""
        origin = positions(old.days, snapped(series.time, old.days))
        if series.name in self._result.names:
            before = OutputAxis.of(with_image_days(self._result, series.name, old))
            after, known = OutputAxis.of(series.time), before.of_images().days
            images = positions(known, snapped(after.of_images(), known))
            origin[after.given[images != NONE]] = before.given[images[images != NONE]]
        return origin

    def _has_grid(self, series: Series, frame: Frame) -> bool:
        lengths = self._own_dims()
        shape = frame.orientation.arrange(series.shape)
        if any(
            lengths.get(d) != n
            for d, n in zip(frame.dims, shape, strict=True)
            if d != frame.time_dim
        ):
            return False
        for name, coordinate in frame.grid.variables.items():
            if coordinate.ndim and name in self.written:
                old = np.asarray(self._result.array(str(name))[...])
                nans = old.dtype.kind == coordinate.dtype.kind == "f"
                if not np.array_equal(old, coordinate.values, equal_nan=nans):
                    return False
        return True

    def _own_dims(self, groups: Sequence[str] = ("", MODEL)) -> dict[str, int]:
        """The lengths of the dimensions of xdineof's arrays in these groups."""
        arrays = [self.stored.get(p, {}) for p in self.written if p.rpartition("/")[0] in groups]
        pairs = (zip(nodes.dims_of(node), node.get("shape", ()), strict=True) for node in arrays)
        return {dim: length for each in pairs for dim, length in each if dim}

    def _shared_axes(self, path: str) -> dict[int, str]:
        """The axes that an array has in common with xdineof's, not with its own coordinates."""
        node, parts = self.stored[path], path.split("/")
        groups = ["/".join(parts[:depth]) for depth in range(len(parts))]
        lengths = self._own_dims(groups)
        return {
            axis: dim
            for axis, dim in enumerate(nodes.dims_of(node))
            if dim in lengths
            and not any(f"{group}/{dim}" in self.paths for group in groups[1:])
            and (node["shape"][axis] == lengths[dim] or groups[-1] in self.written)
        }

    def _unplaced(self, origins: Mapping[str, np.ndarray | None]) -> dict[str, str]:
        """The arrays that cannot be kept, each with the reason."""
        lost = {}
        for path in self.paths:
            dims = self._shared_axes(path).values()
            if changed := [dim for dim in dims if dim not in origins]:
                lost[path] = f"lies along {changed[0]}, which changes"
            elif sum(origins[dim] is not None for dim in dims) > 1:
                lost[path] = "has more than one time axis"
        return lost

    def _follow(
        self, draft: Draft, paths: Sequence[str], origins: Mapping[str, np.ndarray | None]
    ) -> None:
        """Keep these nodes, with each image of an array along time at its date."""
        for path in paths:
            node = self.stored[path]
            axes = [(i, origins.get(dim)) for i, dim in self._shared_axes(path).items()]
            axis, origin = next((pair for pair in axes if pair[1] is not None), (0, None))
            if origin is None or np.array_equal(origin, np.arange(node["shape"][axis])):
                draft.kept.add(path)
                continue
            origin = np.where(origin < node["shape"][axis], origin, NONE)
            shape = [*node["shape"][:axis], len(origin), *node["shape"][axis + 1 :]]
            changed = origin != np.arange(len(origin))
            draft.patch(path, node | {"shape": shape}, axis, changed)
            array = zarr.open_array(
                self._result.location.zarr_store(read_only=True), path=path, mode="r"
            )
            chunks = product(*map(spans, shape, nodes.chunk_shape(node)))
            touched = [region for region in chunks if changed[region[axis]].any()]
            draft.tasks.append(Tasks([path], _Shifted(array, axis, origin).render, touched))


@dataclass(frozen=True, eq=False)
class _Shifted:
    """An array on a new time axis. Images that it never had hold its fill value."""

    array: zarr.Array
    axis: int
    origin: np.ndarray

    def render(self, region: tuple[slice, ...]) -> Iterator[Values]:
        array, axis, origin = self.array, self.axis, self.origin[region[self.axis]]
        fill = declared_fill(array)
        values = np.full(extent(region), array.fill_value if fill is None else fill, array.dtype)
        if len(kept := origin[origin != NONE]):
            images = slice(first := int(kept.min()), int(kept.max()) + 1)
            old = np.asarray(array[(*region[:axis], images, *region[axis + 1 :])])
            np.moveaxis(values, axis, 0)[origin != NONE] = np.moveaxis(old, axis, 0)[kept - first]
        yield array.path, region, values


def _written(stored: Mapping[str, Node], names: Sequence[str]) -> Written:
    if recorded := stored.get(PUBLICATION, {}).get("attributes", {}).get("written"):
        return dict(recorded)
    # A store of format 1 has no such list.
    own = {"", OBSERVATIONS, MODEL, *(f"{MODEL}/{name}" for name in _TABLE)}
    own |= {path for path in stored if f"{path}/".startswith((f"{STATE}/", f"{stamps.GROUP}/"))}
    for name in names:
        own |= {each.path(name) for each in (*CUBES, EOF, PREDICTED_MISS, ACTUAL_MISS)}
        node = stored.get(OBSERVATION.path(name), {})
        linked = str(node.get("attributes", {}).get("coordinates", "")).split()
        groups = ("", f"{OBSERVATIONS}/", f"{MODEL}/")
        own |= {f"{group}{key}" for group in groups for key in (*nodes.dims_of(node), *linked)}

    def is_own(path: str, key: str, value: Any) -> bool:
        if path:
            return bool(_COMPUTED_KEYS.fullmatch(key))
        return bool(_ROOT_KEYS.fullmatch(key) or _DEFAULT_TEXTS.fullmatch(str(value)))

    attrs = {path: stored[path].get("attributes", {}) for path in own & set(stored) - {PUBLICATION}}
    return {
        path: checksums({key: value for key, value in each.items() if is_own(path, key, value)})
        for path, each in sorted(attrs.items())
    }
