"""The levels of a variable in one array.

All else takes a level for a variable of its own, such as `temp@10`. A result has them side by side
along the input's dimension instead, in chunks of one level, so that no two tasks share a chunk.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from zarr.core.chunk_key_encodings import ChunkKeyEncoding

from xdineof.cubes.regions import spans
from xdineof.errors import InputError
from xdineof.storage import nodes
from xdineof.storage.draft import Draft, Render, Tasks, Values
from xdineof.storage.fetching import Declared
from xdineof.storage.nodes import Node

ATTRIBUTE = "levels"
PER_LEVEL = ("noise_std",)
"""The attributes that have a number for each level."""


@dataclass(frozen=True)
class Stack:
    """A variable with levels, as the root attribute records it."""

    variable: str
    dim: str
    axis: int
    """The place of `dim` among the dimensions of its images."""
    names: Sequence[str]
    """Of its levels, in their order along `dim`."""


class Slot(NamedTuple):
    """Where one level's array lies."""

    stack: Stack
    position: int
    path: str


def slot_of(stacks: Sequence[Stack], path: str) -> Slot | None:
    """For the path that an array would have if its level were a variable of its own."""
    group, slash, own = path.rpartition("/")
    for stack in stacks if "/" not in group else ():
        for position, name in enumerate(stack.names):
            if own == name or own.startswith(f"{name}_"):
                return Slot(stack, position, group + slash + stack.variable + own[len(name) :])
    return None


def _axis(stack: Stack, dims: Sequence[Any]) -> int:
    return 1 if dims[0] == "mode" else stack.axis


def _inserted(items: Sequence[Any], axis: int, item: Any) -> list[Any]:
    return [*items[:axis], item, *items[axis:]]


def _attrs(stack: Stack, each: Mapping[int, Mapping[Any, Any]]) -> dict[str, Any]:
    position, attrs = next(iter(each.items()))
    name = stack.names[position]
    merged = {
        key: value.replace(name, stack.variable) if isinstance(value, str) else value
        for key, value in attrs.items()
    }
    return merged | {key: [own[key] for own in each.values()] for key in PER_LEVEL if key in attrs}


def _gathered(stacks: Sequence[Stack], paths: Sequence[str]) -> list[tuple[Slot, dict[int, str]]]:
    """For each stacked array, the paths of its levels by their positions."""
    found: dict[str, tuple[Slot, dict[int, str]]] = {}
    for path in paths:
        if slot := slot_of(stacks, path):
            found.setdefault(slot.path, (slot, {}))[1][slot.position] = path
    return [(slot, dict(sorted(own.items()))) for slot, own in found.values()]


def stack_dataset(dataset: xr.Dataset, stacks: Sequence[Stack]) -> xr.Dataset:
    """`dataset` has the coordinates of the levels already."""
    for slot, names in _gathered(stacks, list(map(str, dataset.data_vars))):
        stack, each = slot.stack, {i: dataset.variables[name] for i, name in names.items()}
        first = next(iter(each.values()))
        # A level that is constant, or all land, has no EOFs.
        layers = [
            each[i] if i in each else xr.full_like(first, np.nan) for i in range(len(stack.names))
        ]
        dims = _inserted(first.dims, _axis(stack, first.dims), stack.dim)
        whole = xr.Variable.concat(layers, stack.dim).transpose(*dims)
        whole.attrs = _attrs(stack, {i: own.attrs for i, own in each.items()})
        dataset = dataset.drop_vars(names.values()).assign({slot.path: whole})
    return dataset


def stack_draft(draft: Draft, stacks: Sequence[Stack]) -> None:
    """Turn the arrays that the draft's tasks write for single levels into one for all levels."""
    moves: dict[str, tuple[str, int, int]] = {}
    blanks = []
    for slot, paths in _gathered(stacks, [path for own in draft.tasks for path in own.paths]):
        stack, each = slot.stack, {i: draft.node(path) for i, path in paths.items()}
        node = next(iter(each.values()))
        shape, size = node["shape"], nodes.chunk_shape(node)
        if any((own["shape"], nodes.chunk_shape(own)) != (shape, size) for own in each.values()):
            raise RuntimeError(f"the levels of {slot.path} differ in their shapes or chunks")
        axis = _axis(stack, nodes.dims_of(node))
        node["attributes"] = _attrs(stack, {i: own["attributes"] for i, own in each.items()})
        node["shape"] = _inserted(shape, axis, len(stack.names))
        node["dimension_names"] = _inserted(nodes.dims_of(node), axis, stack.dim)
        node["chunk_grid"]["configuration"]["chunk_shape"] = _inserted(size, axis, 1)
        draft.stack(slot.path, node, list(paths.values()), axis)
        moves |= {path: (slot.path, axis, i) for i, path in paths.items()}
        for lacking in sorted({*range(len(stack.names))} - {*paths}):
            render = partial(_moved, {"": (slot.path, axis, lacking)}, _blank)
            blanks.append(Tasks([slot.path], render, list(product(*map(spans, shape, size)))))
    for number, tasks in enumerate(draft.tasks):
        if own := {path: moves[path] for path in tasks.paths if path in moves}:
            written = [own[path][0] if path in own else path for path in tasks.paths]
            moved: Render = partial(_moved, own, tasks.render)
            if isinstance(tasks.render, Declared):
                moved = replace(tasks.render, func=moved)
            draft.tasks[number] = replace(tasks, paths=written, render=moved)
    draft.tasks += blanks


def _blank(region: Any) -> Iterator[Values]:
    yield "", region, np.full([part.stop - part.start for part in region], np.nan, np.float32)


def _moved(
    moves: Mapping[str, tuple[str, int, int]], render: Render, item: Any
) -> Iterator[Values]:
    for path, region, values in render(item):
        if path in moves:
            path, axis, position = moves[path]
            region = tuple(_inserted(region, axis, slice(position, position + 1)))
            values = np.expand_dims(values, axis)
        yield path, region, values


@dataclass(frozen=True)
class _LevelKeys(ChunkKeyEncoding):
    """A chunk of one level has the same bytes with and without that dimension: only keys differ."""

    name: ClassVar[str] = "level"
    axis: int = 0
    position: int = 0

    def encode_chunk_key(self, chunk_coords: tuple[int, ...]) -> str:
        return "/".join(map(str, ["c", *_inserted(chunk_coords, self.axis, self.position)]))


def one_level(node: Node, slot: Slot, store: object) -> tuple[Node, ChunkKeyEncoding]:
    """A stacked array's metadata without its levels, and the keys under which one of them lies."""
    node, axis = deepcopy(node), nodes.dims_of(node).index(slot.stack.dim)
    as_written = (
        nodes.chunk_shape(node)[axis] == 1
        and node["shape"][axis] == len(slot.stack.names)
        and node["codecs"][0]["name"] == "bytes"
        and nodes.chunk_key("", node, [0]) == "/c/0"
    )
    if not as_written:
        raise InputError(f"{slot.path} in {store} has been rechunked or cut; fill the store anew")
    for sizes in (node["shape"], node["chunk_grid"]["configuration"]["chunk_shape"]):
        del sizes[axis]
    del node["dimension_names"][axis]
    attrs = node["attributes"]
    attrs |= {key: attrs[key][slot.position] for key in PER_LEVEL if key in attrs}
    return node, _LevelKeys(axis, slot.position)


def select(dataset: xr.Dataset, slot: Slot) -> xr.Dataset:
    """One level, with its arrays under its own name."""
    stack, name = slot.stack, slot.stack.names[slot.position]
    own = {
        key: name + str(key)[len(stack.variable) :]
        for key, variable in dataset.data_vars.variables.items()
        if stack.dim in variable.dims and f"{key}_".startswith(f"{stack.variable}_")
    }
    return dataset.isel({stack.dim: slot.position}).rename_vars(own)
