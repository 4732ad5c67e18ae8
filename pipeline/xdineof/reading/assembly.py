"""Joining the parts of one variable into a series."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.conventions import times
from xdineof.conventions.attributes import text_of
from xdineof.conventions.projections import other_projection
from xdineof.conventions.units import comparable
from xdineof.errors import InputError
from xdineof.reading import notices
from xdineof.reading.cube import Cube, Images, Placement
from xdineof.reading.formats.faults import BadFile, NeedsMerging
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.grid.grid import Grid, Subgrid
from xdineof.reading.parts import Part
from xdineof.reading.scanning import report
from xdineof.reading.series import Series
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
    parts, grids = _alike(parts, settings)
    # The earliest part speaks for all, so that adding later files changes no name or direction.
    lead = min(parts, key=lambda part: days_of(part).min())
    grid = grids[lead.grid]
    time, images = arrange(parts, settings.duplicate_times, span)
    time = replace(time, dim=lead.time_name)
    if announce:
        notices.announce(parts, lead, grid, settings)
        if not borrowed:
            notices.of_settings(parts, lead, grid, settings)

    dtype = np.result_type(*{part.dtype for part in parts})
    cube = partial(
        Cube,
        [_for_values(part, grid) for part in parts],
        placements(parts, lambda own: (grids[own].dims, grids[own].subgrid)),
        images,
        dtype=dtype,
        skip_bad_files=settings.skip_bad_files,
        lazy=lead.lazy,
    )
    dims = (time.dim, *([""] * (2 - len(grid.dims))), *grid.dims)
    steps, rows, columns = (
        min(lead.chunks.get(dim, 1), size)
        for dim, size in zip(dims, (min(len(time), lead.count), *grid.shape), strict=True)
    )
    return Series(
        name=settings.name,
        attrs=lead.attrs,
        dims=lead.dims if lead.time_dim else (time.dim, *lead.dims),
        time=time,
        grid=grid,
        values=cube("values"),
        dtype=dtype,
        chunks=(steps, rows, columns),
        errors=cube("errors") if lead.derivation.has_errors else None,
        sources=tuple(str(part.source) for part in parts if isinstance(part.source, FileSource)),
        stamps=_stamps(parts, images),
        lazy=lead.lazy,
        duplicates=_duplicates(parts, time),
        chunk_numbers=_chunk_numbers(lead, grid),
        valid_range=(min(p.valid_range[0] for p in parts), max(p.valid_range[1] for p in parts)),
        in_remote_files=isinstance(lead.source, FileSource) and lead.source.is_remote_file,
        listed_bytes=_listed_bytes(parts),
    )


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


def _alike(parts: Sequence[Part], settings: Variable) -> tuple[list[Part], dict[Grid, Grid]]:
    """The parts that agree with most others, and what is kept of each one's grid."""
    counts = Counter(part.grid for part in parts)
    grids: dict[Grid, Grid] = {}
    family: dict[Grid, Grid] = {}
    votes: Counter[Grid] = Counter()
    refusal = None
    for own, count in counts.most_common():
        try:
            grids[own] = grid = own.crop(settings.bbox) if settings.bbox else own
        except InputError as error:
            refusal = refusal or error
            continue
        # A few families are enough to find the majority, and keep this linear in the files.
        family[own] = next((other for other in list(votes)[:8] if grid.matches(other)), grid)
        votes[family[own]] += count
    if refusal and not votes:
        raise refusal
    usual = votes.most_common(1)[0][0]
    on_grid = [part for part in parts if family.get(part.grid) is usual]
    levels = {own: ", ".join(f"{level:.5g}" for level in own.levels) for own in counts}
    level = Counter(levels[part.grid] for part in on_grid).most_common(1)[0][0]
    spelt = {part: text_of(part.attrs, "units") for part in on_grid}
    known = Counter(comparable(text) for text in spelt.values() if text)
    units = known.most_common(1)[0][0] if known else ""

    def fault(part: Part) -> BadFile | None:
        if part not in spelt:
            shapes = [
                " x ".join(map(str, g.shape)) for g in (grids.get(part.grid, part.grid), usual)
            ]
            detail = (
                "its coordinates differ" if len(set(shapes)) == 1 else " cells, not ".join(shapes)
            )
            if other_projection(part.grid.coords, usual.coords):
                detail = "its projection differs"
            return NeedsMerging(f"is on another grid than {on_grid[0].source} ({detail})")
        if level and levels[part.grid] and levels[part.grid] != level:
            return BadFile(f"is at level {levels[part.grid]}, where the others are at {level}")
        if spelt[part] and comparable(spelt[part]) != units:
            theirs = next(p.attrs["units"] for p in on_grid if comparable(spelt[p]) == units)
            return BadFile(
                f"has {settings.name} in {part.attrs['units']}, where the others have {theirs}"
            )
        return None

    faults = {part: its_fault for part in parts if (its_fault := fault(part))}
    report(
        [(part.source, its_fault) for part, its_fault in faults.items()],
        settings.skip_bad_files and len(faults) < len(parts),
    )
    return [part for part in parts if part not in faults], grids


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
