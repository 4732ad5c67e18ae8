"""Deciding which of a variable's sources belong together, and on what grid."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.conventions.attributes import text_of
from xdineof.conventions.projections import other_projection
from xdineof.conventions.units import comparable
from xdineof.errors import InputError
from xdineof.reading import compatibility
from xdineof.reading.formats.faults import BadFile, NeedsMerging
from xdineof.reading.grid import extents
from xdineof.reading.grid.grid import Grid, Subgrid
from xdineof.reading.parts import Part
from xdineof.reading.rasters.raster import Raster
from xdineof.reading.scanning import report
from xdineof.reading.timeline import days_of
from xdineof.settings import Variable

logger = logging.getLogger(__name__)

_FAMILIES = 8
"""So many kinds of grid are enough to find the majority, and keep this linear in the files."""


def agreeing(parts: Sequence[Part], settings: Variable) -> tuple[list[Part], dict[Grid, Grid]]:
    """Return the parts that agree with most others, and for each one's grid that of the series."""
    kept, refusal = _on_usual_grid(parts, settings)
    if any(part.grid not in kept for part in parts) and compatibility.rules() > 3:
        kept = _as_scenes(parts, kept, settings) or kept
    if not kept:
        assert refusal
        raise refusal
    on_grid = [part for part in parts if part.grid in kept]
    faults = _unlike_the_rest(on_grid, settings.name)
    for part in parts:
        if part.grid not in kept:
            faults[part] = _on_other_grid(part, on_grid[0], settings)
    report(
        [(part.source, faults[part]) for part in parts if part in faults],
        settings.skip_bad_files and len(faults) < len(parts),
    )
    return [part for part in parts if part not in faults], kept


def _cropped(grid: Grid, settings: Variable) -> Grid:
    return grid.crop(settings.bbox) if settings.bbox else grid


def _on_usual_grid(
    parts: Sequence[Part], settings: Variable
) -> tuple[dict[Grid, Grid], InputError | None]:
    """Return the grids that most parts have, each with what the box keeps of it.

    Also return the first refusal of the box.
    """
    families: dict[Grid, dict[Grid, Grid]] = {}
    votes: Counter[Grid] = Counter()
    refusal = None
    for file_grid, count in Counter(part.grid for part in parts).most_common():
        try:
            grid = _cropped(file_grid, settings)
        except InputError as error:
            refusal = refusal or error
            continue
        family = next((other for other in list(votes)[:_FAMILIES] if grid.matches(other)), grid)
        families.setdefault(family, {})[file_grid] = grid
        votes[family] += count
    return families[votes.most_common(1)[0][0]] if votes else {}, refusal


def _as_scenes(
    parts: Sequence[Part], usual: dict[Grid, Grid], settings: Variable
) -> dict[Grid, Grid] | None:
    """Join the parts whose cells line up with the usual ones, unless the others are strays."""
    lead = next(iter(usual), parts[0].grid)
    scenes = [
        file_grid
        for file_grid in dict.fromkeys(p.grid for p in parts)
        if extents.lines_up(file_grid, lead)
    ]
    other_extents = set(scenes) - set(usual)
    others = [part for part in parts if part.grid in other_extents]
    if not others or _are_strays(others, [p for p in parts if p.grid in usual], settings):
        return None
    if not (whole := extents.joined(scenes)):
        return None
    grid = _cropped(whole, settings)
    logger.info("Joining the scenes of %s on one grid of %d x %d cells", settings.name, *grid.shape)
    # Cells are counted on the whole grid, since a box may leave too few to tell the step.
    box = grid.subgrid
    rows, columns = np.argsort(whole.rows)[box.rows], np.argsort(whole.columns)[box.columns]
    placed = {}
    for scene in scenes:
        shape, all_rows, all_columns = extents.cells_in(scene, whole)
        placed[scene] = replace(grid, cut_from=Subgrid(shape, all_rows[rows], all_columns[columns]))
    return placed


def _are_strays(odd: Sequence[Part], usual: Sequence[Part], settings: Variable) -> bool:
    """A few files of another extent are mistakes in a gridded product, but usual among GeoTIFFs."""
    is_expected = settings.bbox or isinstance(odd[0].source, Raster)
    if len(odd) >= len(usual) or (is_expected and not settings.skip_bad_files):
        return False
    days = [np.concatenate([days_of(part) for part in each]) for each in (odd, usual)]
    return not np.isin(days[0], days[1]).any()  # Those of the same times are tiles.


def _on_other_grid(part: Part, like: Part, settings: Variable) -> BadFile:
    shapes = [" x ".join(map(str, grid.shape)) for grid in (part.grid, like.grid)]
    detail = "its coordinates differ" if len(set(shapes)) == 1 else " cells, not ".join(shapes)
    if other_projection(part.grid.coords, like.grid.coords):
        detail = "its projection differs"
    fault = f"is on another grid than {like.source} ({detail})"
    if settings.bbox or compatibility.rules() <= 3 or not extents.joined([part.grid, like.grid]):
        return NeedsMerging(fault)
    return BadFile(
        fault, "its cells line up, so join it to the rest with a --bbox or with `xdineof merge`"
    )


def _unlike_the_rest(parts: Sequence[Part], name: str) -> dict[Part, BadFile]:
    """Return the faults of the parts whose level or units are not the usual ones."""
    levels = {part: ", ".join(f"{level:.5g}" for level in part.grid.levels) for part in parts}
    level = Counter(levels.values()).most_common(1)[0][0]
    spelt = {part: str(part.attrs["units"]) for part in parts if text_of(part.attrs, "units")}
    units = next(iter(Counter(map(comparable, spelt.values())).most_common(1)), [""])[0]
    faults = {}
    for part in parts:
        if level and levels[part] and levels[part] != level:
            faults[part] = BadFile(f"is at level {levels[part]}, where the others are at {level}")
        elif part in spelt and comparable(spelt[part]) != units:
            theirs = next(text for text in spelt.values() if comparable(text) == units)
            faults[part] = BadFile(f"has {name} in {spelt[part]}, where the others have {theirs}")
    return faults
