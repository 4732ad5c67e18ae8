"""Writing variables into a NetCDF file, beside whatever it holds already."""

import itertools
import re
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from xdineof.commands.fortran.gher import EXCLUDED
from xdineof.errors import InputError

CLASSIC_BYTES = 2**31 - 2**20
"""What the first NetCDF format, which the Fortran program writes, has room for."""
_NUMBERED = re.compile(r"dim\d{3,}")
_SLAB_CELLS = 2**22
_MARK = {"source": "xdineof classic"}


def foreign(path: Path, names: Collection[str]) -> list[str]:
    """Which of these variables exist, and were written neither here nor by the Fortran program."""
    with netCDF4.Dataset(path) as dataset:
        present = [dataset[name] for name in names if name in dataset.variables]
        if present and any(g.cmptypes or g.vltypes or g.enumtypes for g in _groups(dataset)):
            raise InputError(
                f"{path} has user-defined types, which replacing {present[0].name} would lose; "
                "name another file"
            )
        return [variable.name for variable in present if not _is_output(variable)]


def _is_output(variable: Any) -> bool:
    attrs = {key: str(value) for key, value in variable.__dict__.items()}
    plain = {"missing_value": str(EXCLUDED)}
    numbered = all(map(_NUMBERED.fullmatch, variable.dimensions))
    return attrs == plain | _MARK or (attrs == plain and numbered)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


@contextmanager
def drafting(path: Path, draft: Path, names: Collection[str], size: int) -> Iterator[Any]:
    """`draft`, open, with all that `path` holds except `names`, and room for `size` more bytes."""
    if not path.exists():
        model: Any = "NETCDF3_CLASSIC" if size < CLASSIC_BYTES else "NETCDF4"
        netCDF4.Dataset(draft, "w", format=model).close()
    else:
        with netCDF4.Dataset(path) as old:
            model = old.data_model
            if model.startswith("NETCDF3") and path.stat().st_size + size >= CLASSIC_BYTES:
                model = "NETCDF4"
            if model == old.data_model and old.variables.keys().isdisjoint(names):
                shutil.copyfile(path, draft)
            else:
                # NetCDF cannot delete a variable, and the number of modes changes between runs.
                with netCDF4.Dataset(draft, "w", format=model) as new:
                    _copy(old, new, names)
    with netCDF4.Dataset(draft, "a") as dataset:
        yield dataset


def _copy(old: Any, new: Any, without: Collection[str] = ()) -> None:
    new.setncatts(old.__dict__)
    kept = [variable for name, variable in old.variables.items() if name not in without]
    used = {dim for variable in kept for dim in variable.dimensions}
    for name, dim in old.dimensions.items():
        if name in used or old.groups or not _NUMBERED.fullmatch(name):
            new.createDimension(name, None if dim.isunlimited() else len(dim))
    for variable in kept:
        attrs, filters, chunks = variable.__dict__, variable.filters() or {}, variable.chunking()
        copy = new.createVariable(
            variable.name,
            variable.dtype,
            variable.dimensions,
            fill_value=attrs.pop("_FillValue", None),
            endian=variable.endian(),
            chunksizes=chunks if isinstance(chunks, list) else None,
            **{k: filters[k] for k in ("zlib", "complevel", "shuffle", "fletcher32") if filters},
        )
        copy.setncatts(attrs)
        for each in (variable, copy):
            each.set_auto_maskandscale(False)
            each.set_auto_chartostring(False)
        for slab in _slabs(variable.shape):
            copy[slab] = variable[slab]
    for name, group in old.groups.items():
        _copy(group, new.createGroup(name))


def _slabs(shape: tuple[int, ...]) -> list[Any]:
    if not shape:
        return [...]
    depth = max(_SLAB_CELLS // max(int(np.prod(shape[1:])), 1), 1)
    return [slice(start, min(start + depth, shape[0])) for start in range(0, shape[0], depth)]


def add(dataset: Any, name: str, values: np.ndarray, preferred: Sequence[str | None]) -> None:
    """Dimensions are shared by length and numbered fastest first, as in the Fortran program."""
    wishes = preferred if len(preferred) == values.ndim else [None] * values.ndim
    dims: list[str] = []
    for wish, size in zip(wishes[::-1], values.shape[::-1], strict=True):
        fitting = [n for n, dim in dataset.dimensions.items() if len(dim) == size and n not in dims]
        chosen = wish if wish in fitting else next(filter(_NUMBERED.fullmatch, fitting), None)
        if chosen is None:
            numbered = (f"dim{number:03}" for number in itertools.count(1))
            chosen = next(each for each in numbered if each not in dataset.dimensions)
            dataset.createDimension(chosen, size)
        dims.insert(0, chosen)
    variable = dataset.createVariable(name, "f8", dims)
    variable.missing_value = EXCLUDED
    if not all(map(_NUMBERED.fullmatch, dims)):
        variable.setncatts(_MARK)
    for slab in _slabs(values.shape):
        variable[slab] = np.where(np.isnan(values[slab]), EXCLUDED, values[slab])
