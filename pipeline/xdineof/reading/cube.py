"""The lazy cube: images from many sources, read a region at a time."""

import contextlib
import copy
import logging
import pickle
import uuid
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.gather import gather
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.grid.extents import OUTSIDE
from xdineof.reading.series import Region, Series
from xdineof.reading.values.derivation import Derivation, Quantity
from xdineof.storage.fetching import Fetch, reads_of

logger = logging.getLogger(__name__)
_SOURCES_PER_PAGE = 256


class DamagedImage(InputError):
    """The values of a source cannot be read."""


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the cube's rows and columns are in a source. Sources of one kind share one."""

    derivation: Derivation
    dims: tuple[str | None, str | None, str]
    """The source's names for time, rows and columns."""
    fixed: tuple[tuple[str, int], ...]
    rows: np.ndarray
    columns: np.ndarray
    sizes: dict[str, int]


@dataclass(frozen=True, eq=False)
class Images:
    """Time `t` of a cube is the mean of the images from `starts[t]` up to `starts[t + 1]`."""

    source: np.ndarray
    index: np.ndarray
    starts: np.ndarray


class _FromSource(NamedTuple):
    source: Source
    placement: Placement
    places: np.ndarray
    """Which of the wanted images it has."""
    images: np.ndarray
    """Their indices in it."""


class Cube:
    """A `Lazy`. It holds no open file, and its tables travel compressed."""

    def __init__(
        self,
        sources: Sequence[Source],
        placements: Sequence[Placement],
        images: Images,
        quantity: Quantity,
        dtype: np.dtype,
        skip_bad_files: bool = False,
        lazy: bool = False,
    ) -> None:
        self.quantity, self.dtype = quantity, dtype
        self.skip_bad_files, self.lazy = skip_bad_files, lazy
        self.shape = len(images.starts) - 1, len(placements[0].rows), len(placements[0].columns)
        self._token = uuid.uuid4().hex
        entries = list(zip(sources, placements, strict=True))
        kinds = {id(placement): placement for placement in placements}
        self._placements = list(kinds.values())
        number = {key: index for index, key in enumerate(kinds)}
        # In pages, so that a task on a few of many thousand files unpacks only their names.
        self._pages: list[Any] = []
        for start in range(0, len(entries), _SOURCES_PER_PAGE):
            page = [(s, number[id(p)]) for s, p in entries[start : start + _SOURCES_PER_PAGE]]
            self._pages.append(_packed(page) if isinstance(sources[0], FileSource) else page)
        tables = (images.source, images.index, images.starts)
        self._tables = _packed([np.diff(table, prepend=0).astype(np.int32) for table in tables])

    def __dask_tokenize__(self) -> str:
        return self._token

    def __getitem__(self, region: Region) -> Any:
        times, rows, columns = (range(n)[part] for n, part in zip(self.shape, region, strict=True))
        shape = len(times), len(rows), len(columns)
        if not all(shape):
            return np.empty(shape, self.dtype)
        starts, by_source = self._images_of(times)
        stack = partial(self._stack, by_source, (starts[-1], *shape[1:]), region)
        if starts[-1] == len(times):
            return stack(self.quantity)
        weighed = self.quantity != "domain" and self._placements[0].derivation.has_errors
        layers = [stack("values"), stack("errors")] if weighed else [stack(self.quantity)]
        merge = partial(_mean_of_groups, starts, self.quantity == "errors")
        if not self.lazy:
            return merge(*layers)
        first = layers[0].rechunk({0: -1})
        return first.map_blocks(
            merge,
            *(layer.rechunk(first.chunks) for layer in layers[1:]),
            chunks=((len(times),), *first.chunks[1:]),
            meta=np.empty((0, 0, 0), first.dtype),
        )

    def _stack(
        self, by_source: list[_FromSource], shape: tuple, region: Region, quantity: Quantity
    ) -> Any:
        """Read every image, also where several have one time."""
        if self.lazy and len(by_source) > 1:
            each = [self._read(s, at, images, region, quantity) for s, at, _, images in by_source]
            order = np.concatenate([np.flatnonzero(own.places) for own in by_source])
            return np.concatenate(each)[np.argsort(order)]
        values: Any = None if len(by_source) == 1 else np.empty(shape, self.dtype)
        for source, placement, places, images in by_source:
            if isinstance(source, FileSource):
                source = self._for_region(source, region)
            part = self._read(source, placement, images, region, quantity)
            if values is None:
                values = part
            else:
                values[places] = part
        return values

    def reads(self, region: Region) -> Iterator[Fetch]:
        """The remote files and chunks of a region, as far as they can be told beforehand."""
        for source, at, _, images in self._images_of(range(self.shape[0])[region[0]])[1]:
            if not isinstance(source, FileSource) or source.location.is_local:
                continue
            yield from self._for_region(source, region).whole_reads()
            if source.is_zarr:
                # Whatever is wrong with the store shows when its values are read.
                with contextlib.suppress(BadFile, InputError, OSError):
                    yield from self._chunk_reads(source, at, images, region)

    def _for_region(self, source: FileSource, region: Region) -> FileSource:
        """A task that takes whole images reads them in full-width bands. For a narrower window,
        a large file is not worth fetching whole."""
        is_band = len(range(self.shape[2])[region[2]]) == self.shape[2]
        return source if is_band else source.for_values(0)

    def _chunk_reads(
        self, source: FileSource, at: Placement, images: np.ndarray, region: Region
    ) -> list[Fetch]:
        wanted = dict(
            zip(at.dims, (images, at.rows[region[1]], at.columns[region[2]]), strict=True)
        )
        wanted = {dim: indices[indices != OUTSIDE] for dim, indices in wanted.items()}
        wanted |= {dim: np.array([index]) for dim, index in at.fixed}
        if not all(map(len, wanted.values())):
            return []
        with source.open(at.derivation.names(self.quantity)) as dataset:
            return [
                request
                for variable in dataset.variables.values()
                for box in product(*(_spans(wanted.get(dim)) for dim in variable.dims))
                for request in reads_of(variable.array, box)
            ]

    def _images_of(self, times: range) -> tuple[np.ndarray, list[_FromSource]]:
        """The images that make up these times: where each time's begin, and all by source."""
        source, index, starts = (np.cumsum(table) for table in _unpacked(self._tables))
        starts = starts[times[0] : times[-1] + 2]
        source, index = source[starts[0] : starts[-1]], index[starts[0] : starts[-1]]
        pages = {page: _unpacked(self._pages[page]) for page in set(source // _SOURCES_PER_PAGE)}
        by_source = []
        for number in np.unique(source):
            origin, kind = pages[number // _SOURCES_PER_PAGE][number % _SOURCES_PER_PAGE]
            places = source == number
            by_source.append(_FromSource(origin, self._placements[kind], places, index[places]))
        return starts - starts[0], by_source

    def _read(
        self, source: Source, at: Placement, images: np.ndarray, region: Region, quantity: Quantity
    ) -> Any:
        """A scene gives missing values beyond its extent."""
        indices = images, at.rows[region[1]], at.columns[region[2]]
        inside = [np.flatnonzero(index != OUTSIDE) for index in indices]
        if all(len(some) == len(index) for some, index in zip(inside, indices, strict=True)):
            return self._read_cells(source, at, indices, quantity)
        values = np.full([len(index) for index in indices], np.nan, self.dtype)
        if all(map(len, inside)):
            covered = [index[index != OUTSIDE] for index in indices]
            values[np.ix_(*inside)] = self._read_cells(source, at, covered, quantity)
        return values

    def _read_cells(
        self, source: Source, at: Placement, indices: Sequence[np.ndarray], quantity: Quantity
    ) -> Any:
        images, *area = indices
        wanted = list(zip(at.dims, indices, strict=True))
        names = at.derivation.names(quantity)
        try:
            with source.open(names) as dataset:
                variables = dataset.variables
                sizes = variables[names[0]].sizes if set(names) <= set(variables) else {}
                moved = any(sizes.get(dim) != size for dim, size in at.sizes.items())
                if moved or images.max() >= sizes.get(str(at.dims[0]), 1):
                    raise InputError(f"{source} has changed since the run began; run it again")
                decoders = at.derivation.decoders(variables, quantity)
                raw = [gather(variables[name], wanted, dict(at.fixed)) for name in names]
        except BadFile as fault:
            if not self.skip_bad_files:
                raise DamagedImage(
                    f"{source} {fault}; replace it, or leave it out with --skip-bad-files"
                ) from None
            if len(images) > 1:
                # One damaged chunk must not cost the other images that were read along with it.
                halves = np.array_split(images, 2)
                return np.concatenate(
                    [self._read_cells(source, at, [half, *area], quantity) for half in halves]
                )
            logger.warning("%s %s; counting its image %d as missing", source, fault, images[0] + 1)
            return np.full([len(index) for index in indices], np.nan, self.dtype)
        evaluate = partial(at.derivation.evaluate, quantity, decoders, self.dtype)
        return _deferred(evaluate, raw, self.dtype) if self.lazy else evaluate(*raw)


def strictly(series: Series) -> Series:
    """With cubes that raise `DamagedImage`, where `skip_bad_files` would give missing values."""

    def strict(cube: Any) -> Any:
        if isinstance(cube, Cube):
            cube = copy.copy(cube)
            cube.skip_bad_files = False
        return cube

    return replace(series, values=strict(series.values), errors=strict(series.errors))


def _spans(indices: np.ndarray | None) -> list[slice]:
    """The runs of consecutive numbers among `indices`. A dimension without any is read at 0."""
    distinct = np.unique([0] if indices is None else indices)
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _packed(value: Any) -> bytes:
    return zlib.compress(pickle.dumps(value))


def _unpacked(value: Any) -> Any:
    return pickle.loads(zlib.decompress(value)) if isinstance(value, bytes) else value


def _deferred(evaluate: Any, raw: list[Any], dtype: np.dtype) -> Any:
    import dask.array as da

    arrays = da.broadcast_arrays(*map(da.asarray, raw))
    return da.map_blocks(
        _on_copies, evaluate, *arrays, meta=np.empty((0, 0, 0), dtype), dtype=dtype
    )


def _on_copies(evaluate: Any, *blocks: np.ndarray) -> np.ndarray:
    """Other tasks, and the user, hold the same blocks."""
    return evaluate(*(np.array(block, order="C") for block in blocks))


def _mean_of_groups(
    starts: np.ndarray, give_errors: bool, values: np.ndarray, errors: np.ndarray | None = None
) -> np.ndarray:
    """The mean of each group of images, weighted by any errors, or the error of that mean.

    A value without an error gets the largest that its cell has in the group.
    """
    seen = np.isfinite(values)
    errors = np.full(values.shape, np.nan) if errors is None else errors.astype(float)
    largest = np.fmax.reduceat(errors, starts[:-1])
    errors = np.where(np.isnan(errors), largest.repeat(np.diff(starts), axis=0), errors)
    weights = seen * np.nan_to_num(errors, nan=1) ** -2.0
    total = np.add.reduceat(weights, starts[:-1])
    total[total == 0] = np.nan
    if give_errors:
        return np.where(np.isnan(largest), np.nan, total**-0.5).astype(values.dtype)
    sums = np.add.reduceat(weights * np.where(seen, values, 0), starts[:-1])
    return (sums / total).astype(values.dtype)
