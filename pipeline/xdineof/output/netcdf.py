"""A finished store as one NetCDF-4 file, copied a block at a time."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import zarr

from xdineof.cubes.regions import spans
from xdineof.errors import InputError
from xdineof.output.frame import frames
from xdineof.output.variables import MODEL
from xdineof.reading import Series
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

BLOCK_CELLS = 2**21


def check(inputs: Sequence[Series]) -> None:
    """Refuse, before the computation, the names that Zarr takes and NetCDF does not."""
    for series, frame in zip(inputs, frames(inputs), strict=True):
        for name in map(str, (series.name, *frame.dims, *frame.grid.coords)):
            starts_well = name[:1].isalnum() or name[:1] == "_" or not name[:1].isascii()
            inside_well = name.isprintable() and "/" not in name and len(name.encode()) <= 200
            if not (starts_well and inside_well) or name.endswith(" "):
                raise InputError(
                    f"NetCDF does not allow the name {name[:80]!r}; rename it, or write Zarr"
                )


def convert(store: Location, path: Path) -> None:
    """Copy the root and the diagnostics. What only `update` needs stays behind."""
    root: Any = retrying(zarr.open_group, store.zarr_store(read_only=True), mode="r")
    with new_file(path, "NETCDF4") as file:
        set_attrs(file, root.attrs)
        _copy_group(root, file, json.loads(root.attrs["variables"]))
        _copy_group(root[MODEL], file.createGroup(MODEL), [])


def convert_root(store: Location, path: Path) -> None:
    """Copy the arrays of the root alone."""
    root: Any = retrying(zarr.open_group, store.zarr_store(read_only=True), mode="r")
    with new_file(path, "NETCDF4") as file:
        set_attrs(file, root.attrs)
        _copy_group(root, file, [])


def source_of(file: Location) -> str:
    """Return a file's attribute `source`, and nothing if it is not NetCDF-4."""
    with retrying(file.fs.open, file.path, "rb") as stream:
        return source_in(stream)


def source_in(stream: IO[bytes]) -> str:
    import h5py

    try:
        with h5py.File(stream, "r") as content:
            source = content.attrs.get("source", "")
    except OSError:
        return ""
    return source.decode(errors="replace") if isinstance(source, bytes) else str(source)


@contextlib.contextmanager
def new_file(path: Path, kind: Any) -> Iterator["Dataset"]:
    from netCDF4 import Dataset

    with Dataset(path, "w", format=kind) as file:
        yield file


def new_variable(
    group: "Dataset",
    name: str,
    dtype: Any,
    sizes: Mapping[str, int],
    attrs: Mapping[str, Any],
    chunks: Sequence[int] | None = None,
    fill: Any = None,
) -> "Variable":
    """A variable that stores exactly the values it is given, compressed if it has `chunks`."""
    for dim, size in sizes.items():
        if dim not in group.dimensions:
            group.createDimension(dim, size)
    variable = group.createVariable(
        name,
        dtype,
        tuple(sizes),
        compression="zlib" if chunks else None,
        complevel=1,
        chunksizes=chunks and list(map(min, chunks, sizes.values())),
        fill_value=fill,
    )
    variable.set_auto_maskandscale(False)
    if chunks:  # Chunks are written whole and once, and each variable would keep its own cache.
        variable.set_var_chunk_cache(size=1)
    set_attrs(variable, attrs)
    return variable


def set_attrs(target: "Dataset | Variable", attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        if key in ("flag_values", "flag_masks") and np.dtype(target.dtype).kind in "iuf":
            # JSON has lost their type, which CF wants to be the variable's.
            with contextlib.suppress(ValueError, OverflowError):
                value = np.array(value, target.dtype)
        target.setncattr(key, _attribute(value))


def _attribute(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value
    if isinstance(value, str):
        # As bytes, text becomes the character type that every NetCDF tool reads.
        return value.replace("\0", "").encode(errors="replace")
    array = np.array(value)
    if array.dtype.kind in "bi" and (array.astype("i4") == array).all():
        return array.astype("i4")
    return array if array.dtype.kind in "iuf" else _attribute(json.dumps(value, ensure_ascii=False))


def blocks(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Whole chunks, several at a time so that a bucket is read in parallel."""
    size = list(map(min, chunks, shape))
    if not all(size):
        return iter(())
    for axis in reversed(range(len(size))):
        size[axis] = min(size[axis] * max(BLOCK_CELLS // prod(size), 1), shape[axis])
    return product(*map(spans, shape, size))


def _copy_group(source: zarr.Group, target: "Dataset", first: list[str]) -> None:
    arrays = dict(source.arrays())
    for name in (*first, *sorted(set(arrays) - set(first))):
        array: Any = arrays[name]
        dims = array.metadata.dimension_names or ()
        is_text = array.dtype.kind in "OTU"
        # By its code, a type loses the byte order that Zarr states. NetCDF lacks two types.
        code = f"{array.dtype.kind}{array.dtype.itemsize}"
        stored = {"b1": "i1", "f2": "f4"}.get(code, code)
        attrs = {"long_name": name} | dict(array.attrs)
        if attrs.get("axis") == "T" and "units" not in attrs:
            del attrs["axis"]  # CF tools would look for dates on it.
        variable = new_variable(
            target,
            name,
            str if is_text else stored,
            dict(zip(dims, array.shape, strict=True)),
            attrs,
            chunks=array.chunks if array.ndim > 1 and array.size and not is_text else None,
            # CF allows no missing values in a dimension's own coordinate.
            fill=np.nan if array.dtype.kind == "f" and dims not in ((), (name,)) else None,
        )
        for block in blocks(array.shape, array.chunks):
            values = np.asarray(retrying(array.__getitem__, block))
            variable[block or ...] = values.astype(object if is_text else stored, copy=False)
