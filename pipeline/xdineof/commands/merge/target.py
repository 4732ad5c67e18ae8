"""Settle the grid of a merge: the one asked for, the one that its store has, or the finest."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from dask.utils import format_bytes

from xdineof.commands.merge.staging import Listing
from xdineof.commands.merge.store import MergedStore
from xdineof.cubes.plan import PROCESS_BYTES
from xdineof.errors import InputError
from xdineof.execution.cluster import Cluster
from xdineof.merging import grids
from xdineof.merging.grids import Crop, DegreeGrid
from xdineof.merging.intake import StagedScene
from xdineof.reading import Grid
from xdineof.reading.formats.faults import BadFile
from xdineof_tasks.merging.locating import Locator

log = logging.getLogger(__name__)

BYTES_PER_CELL = 250
"""A task holds one time step of the whole grid."""


def require_room(shape: tuple[int, int], cluster: Cluster) -> None:
    threads = -(-cluster.threads // cluster.workers)
    needed = PROCESS_BYTES + threads * shape[0] * shape[1] * BYTES_PER_CELL
    if needed > cluster.memory_limit:
        raise InputError(
            f"a grid of {shape[0]:,} x {shape[1]:,} cells is too large to hold: it needs "
            f"{format_bytes(needed)}, and the limit is {format_bytes(cluster.memory_limit)}; give "
            "a coarser --grid, a smaller --bbox or a higher --memory-limit"
        )


def _require_room_for_grids(listing: Listing, step: float, cluster: Cluster) -> None:
    """Refuse at once a step that is too fine for a gridded source, which takes long to bin."""
    for source, entries in listing.files.items():
        if entries and (reader := listing.readers[source]).kind == "grids":
            with contextlib.suppress(BadFile):  # What is wrong with it shows when it is read.
                grid = reader.part(entries[0].file, len(entries) == 1).grid
                if grid.latitude is not None and grid.longitude is not None:
                    spans = (np.nanmax(a) - np.nanmin(a) for a in (grid.latitude, grid.longitude))
                    rows, columns = (int(span / step) + 1 for span in spans)
                    require_room((rows, columns), cluster)


@dataclass(frozen=True, eq=False)
class FinalGrid:
    grid: Grid
    degrees: DegreeGrid | None = None
    crop: Crop | None = None


@dataclass(frozen=True, eq=False)
class BinningGrid:
    """The cells that files are binned on. Without a box, a step in degrees means the globe."""

    given: Grid | DegreeGrid
    is_globe: bool = False

    @classmethod
    def of(cls, listing: Listing, store: MergedStore | None, cluster: Cluster) -> Self:
        run = listing.request.settings
        if isinstance(run.grid, float):
            cells = DegreeGrid.over(run.grid, run.bbox or grids.GLOBE)
            if run.bbox:
                require_room((cells.height, cells.width), cluster)
            elif run.grid < grids.FINEST_WITHOUT_BOX:
                raise InputError(f"a step below {grids.FINEST_WITHOUT_BOX} degrees needs a --bbox")
            elif not store:
                _require_room_for_grids(listing, run.grid, cluster)
            return cls(cells, is_globe=not run.bbox)
        if run.grid is not None:
            grid = grids.given_grid(run.grid, run.storage_options)
        elif store:
            return cls(store.grid())
        else:
            files = {source: [e.file for e in entries] for source, entries in listing.files.items()}
            grid = grids.finest_grid([(listing.readers[s], files[s]) for s in files])
        grid = grid.crop(run.bbox) if run.bbox else grid
        if store and not grid.matches(store.grid()):
            raise InputError(
                f"{store.result.location} was merged on another grid; give that grid, pass "
                "--overwrite to merge anew, or choose another output"
            )
        require_room(grid.shape, cluster)
        return cls(store.grid() if store else grid)

    @property
    def globe(self) -> DegreeGrid | None:
        return self.given if self.is_globe and isinstance(self.given, DegreeGrid) else None

    def locator(self) -> Locator:
        return (
            grids.locator_of(self.given) if isinstance(self.given, Grid) else self.given.locator()
        )

    def final(
        self, scenes: Sequence[StagedScene], store: MergedStore | None, cluster: Cluster
    ) -> FinalGrid:
        """Return the result's grid. Without a box, that is the area that the first run saw."""
        if isinstance(self.given, Grid):
            return FinalGrid(self.given)
        cells = (store and store.degrees) or self.given
        if self.is_globe and scenes:
            extents = np.array([scene.extent for scene in scenes])
            if not store:
                cells = self.given.around(extents)
            elif not self.given.holds(cells, extents):
                log.warning(
                    "Some values lie outside the grid, which the first run fitted to its files; to "
                    "take them in, merge anew with a --bbox"
                )
        require_room((cells.height, cells.width), cluster)
        grid = cells.grid()
        return FinalGrid(grid, cells, Crop.between(self.given, cells, grid))
