"""Joining the parts of one variable into a series."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.conventions import times
from xdineof.reading import account, notices, odd_axes
from xdineof.reading.agreement import agreeing
from xdineof.reading.cube import Cube, Images, Placement
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.grid import extents
from xdineof.reading.grid.grid import Grid, Subgrid
from xdineof.reading.parts import Part
from xdineof.reading.series import Series
from xdineof.reading.time import labels
from xdineof.reading.time.axis import TimeAxis
from xdineof.reading.timeline import arrange, dated, days_of, period
from xdineof.settings import Variable


def assemble(
    parts: Sequence[Part], settings: Variable, announce: bool = True, borrowed: bool = False
) -> Series:
    """`borrowed` settings were given for another variable, and need have no effect on this."""
    parts = dated(parts, settings.skip_bad_files)
    first, last = span = period(parts, settings)
    if announce and not borrowed:
        notices.of_period(parts, span, settings)
    parts = [p for p in parts if ((days_of(p) >= first) & (days_of(p) <= last)).any()]
    parts, grids = agreeing(parts, settings)
    parts = [version for part in parts for version in part.each_version()]
    # The earliest part speaks for all, so that adding later files changes no name or direction.
    lead = min(parts, key=lambda part: days_of(part).min())
    grid = grids[lead.grid]
    is_joined = extents.is_joined(grid) and grid.cut_from is not None
    tiles = [(part.version, _extent(grids[part.grid]) if is_joined else ()) for part in parts]
    time, images = arrange(parts, settings.duplicate_times, span, tiles)
    time = replace(time, dim=lead.time_name)
    if announce:
        notices.announce(parts, lead, grid, settings)
        odd_axes.warn_of_positions(settings.name, grid)
        odd_axes.warn_of_times(settings.name, time)
        if not borrowed:
            notices.of_settings(parts, lead, grid, settings)

    dtype = np.result_type(*{part.dtype for part in parts})
    cube = partial(
        Cube,
        [_for_values(part, grid) for part in parts],
        placements(
            parts, lambda own: ((own if is_joined else grids[own]).dims, grids[own].subgrid)
        ),
        images,
        dtype=dtype,
        skip_bad_files=settings.skip_bad_files,
        lazy=lead.lazy,
    )
    dims = (time.dim, *([""] * (2 - len(grid.dims))), *grid.dims)
    names = dict(zip(lead.grid.dims, grid.dims, strict=True)) if is_joined else {}
    lead_dims = tuple(names.get(dim, dim) for dim in lead.dims)
    steps, rows, columns = (
        min(lead.chunks.get(dim, 1), size)
        for dim, size in zip(dims, (min(len(time), lead.count), *grid.shape), strict=True)
    )
    return Series(
        name=settings.name,
        attrs=lead.attrs,
        dims=lead_dims if lead.time_dim else (time.dim, *lead_dims),
        time=time,
        grid=replace(grid, cut_from=None) if is_joined else grid,
        values=cube("values"),
        dtype=dtype,
        chunks=(steps, rows, columns),
        errors=cube("errors") if lead.derivation.has_errors else None,
        sources=tuple(
            dict.fromkeys(str(p.source) for p in parts if isinstance(p.source, FileSource))
        ),
        stamps=_stamps(parts, images),
        lazy=lead.lazy,
        duplicates=_duplicates(parts, time),
        chunk_numbers=None if is_joined else _chunk_numbers(lead, grid),
        valid_range=(
            min(p.decoder.valid_range[0] for p in parts),
            max(p.decoder.valid_range[1] for p in parts),
        ),
        in_remote_files=isinstance(lead.source, FileSource) and lead.source.is_remote_file,
        listed_bytes=_listed_bytes(parts),
        labels=_labels(parts, images),
        account=account.of_reading(parts, lead, settings),
    )


def _extent(grid: Grid) -> tuple[bytes, ...]:
    """Return what tells apart the tiles of a joined grid: the rows and columns that each has."""
    return tuple((cells == extents.OUTSIDE).tobytes() for cells in grid.subgrid[1:])


def _labels(parts: Sequence[Part], images: Images) -> labels.Labels:
    """Where several images have one time, those of the first count."""
    if not any(part.labels for part in parts):
        return {}
    source, index = images.source[images.starts[:-1]], images.index[images.starts[:-1]]
    order = np.argsort(source, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(source[order])) + 1)
    return labels.gathered(len(source), [(parts[source[g[0]]].labels, index[g], g) for g in groups])


def _for_values(part: Part, grid: Grid) -> Source:
    if not isinstance(part.source, FileSource):
        return part.source
    return part.source.for_values(4 * part.count * grid.shape[0] * grid.shape[1])


def _duplicates(parts: Sequence[Part], time: TimeAxis) -> np.ndarray:
    days, counts = np.unique(np.concatenate([days_of(p) for p in parts]), return_counts=True)
    return counts[times.nearest(time.days, days)] - 1


def _chunk_numbers(lead: Part, grid: Grid) -> tuple[np.ndarray, np.ndarray] | None:
    """Stations are left out: a chunk may have a single one, and its gaps say nothing."""
    if not lead.chunked or len(grid.dims) == 1:
        return None
    height, width = (lead.chunks[dim] for dim in grid.dims)
    return grid.subgrid.rows // height, grid.subgrid.columns // width


def placements(
    parts: Sequence[Part], locate: Callable[[Grid], tuple[tuple[str, ...], Subgrid]]
) -> list[Placement]:
    """`locate` gives the dimensions and indices of the wanted cells in a part's own grid."""
    shared: dict[object, Placement] = {}
    result = []
    for part in parts:
        key = part.derivation, part.time_dim, part.fixed, part.grid
        if key not in shared:
            dims, subgrid = locate(part.grid)
            sizes = dict(zip(dims, subgrid.shape[-len(dims) :], strict=True))
            names = part.time_dim, dims[0] if len(dims) == 2 else None, dims[-1]
            shared[key] = Placement(
                part.derivation, names, part.fixed, subgrid.rows, subgrid.columns, sizes
            )
        result.append(shared[key])
    return result


def _listed_bytes(parts: Sequence[Part]) -> int:
    listings = [isinstance(part.source, FileSource) and part.source.access.listed for part in parts]
    return sum(listed.size for listed in listings if listed) if all(listings) else 0


def _stamps(parts: Sequence[Part], images: Images) -> tuple[str, ...]:
    if not parts[0].stamps:
        return ()
    each = [
        parts[s].stamps[i]
        for s, i in zip(images.source.tolist(), images.index.tolist(), strict=True)
    ]
    return tuple(
        "+".join(each[a:b]) for a, b in zip(images.starts, images.starts[1:], strict=False)
    )
