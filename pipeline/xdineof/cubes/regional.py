"""Parameters that vary smoothly over the domain and the year, as values at a lattice's nodes.

The lattice follows from the grid and the dates alone, never from tiles, blocks or workers.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.record import Sampling
from xdineof.cubes.regions import Region
from xdineof.execution.job import Array, Job
from xdineof.storage.fetching import Fetch, reads_of
from xdineof_tasks.lattice import Lattice, reached_nodes
from xdineof_tasks.local.spectrum import along_space

MOST_NODES = 1200
"""A larger grid gets wider regions, so that what the client pools stays small."""
SEASONS = 4
SEASONAL_DAYS = 180
"""A record has seasons if it is this long, and has several images in each."""


def node_counts(grid_shape: tuple[int, int], spacing: int) -> tuple[int, int]:
    """Return the rows and columns of nodes that lie at most `spacing` pixels apart.

    They lie further apart if that would make more than `MOST_NODES`.
    """
    height, width = grid_shape
    spacing = max(
        spacing, int((height * width / MOST_NODES) ** 0.5), max(height, width) // MOST_NODES
    )
    return -(-height // spacing), -(-width // spacing)


def lattice_of(sampling: Sampling, spacing: int) -> Lattice:
    """Return a lattice with nodes about `spacing` pixels apart, and seasons if there are any."""
    days = sampling.days
    is_long = days[-1] - days[0] >= SEASONAL_DAYS and len(days) >= 8 * SEASONS
    seasons = SEASONS if sampling.time.calendar and is_long else 1
    return _lattice(sampling, (seasons, *node_counts(sampling.grid.shape, spacing)))


def _lattice(sampling: Sampling, nodes: tuple[int, int, int]) -> Lattice:
    phases = sampling.time.year_phase() if nodes[0] > 1 else np.zeros(len(sampling.days))
    return Lattice(nodes, sampling.grid.shape, sampling.grid.periodic, phases.astype(np.float32))


@dataclass(frozen=True)
class Regional:
    """Several layers of values at the nodes, as a store keeps them."""

    values: Array
    """(layer and season, row, column), with the seasons of each layer side by side."""
    seasons: int

    @classmethod
    def of(cls, job: Job, lattice: Lattice, values: np.ndarray) -> "Regional":
        """Put (layer, season, row, column) values where tasks can read them."""
        flat = values.reshape(-1, *lattice.nodes[1:]).astype(np.float32)
        return cls(job.share(flat, (len(flat), 8, 8)), lattice.nodes[0])

    def lattice(self, sampling: Sampling) -> Lattice:
        """Return the lattice of these values, for any images on their grid."""
        _, rows, columns = self.values.shape
        return _lattice(sampling, (self.seasons, rows, columns))

    def load(self) -> np.ndarray:
        """Return all values, as (layer, season, row, column)."""
        return np.asarray(self.values[...]).reshape(-1, self.seasons, *self.values.shape[1:])

    def fields(self, sampling: Sampling) -> list["Interpolated"]:
        """Return each layer as a field over these images."""
        lattice = self.lattice(sampling)
        return [Interpolated(lattice, layer) for layer in self.load()]


@dataclass(frozen=True, eq=False)
class Interpolated(Field):
    """One layer of (season, row, column) values at the nodes, interpolated to every cell."""

    lattice: Lattice
    values: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        seasons, rows, columns = self.lattice.shares(region)
        maps = rows @ self.values @ columns.T
        if len(maps) == 1:
            return np.broadcast_to(maps, (len(seasons), *maps.shape[1:]))
        return np.tensordot(seasons, maps, 1)


@dataclass(frozen=True, eq=False)
class PerImageNodes(Field):
    """The (image, row, column) values at the nodes, interpolated to every cell of each image."""

    lattice: Lattice
    values: Array

    @classmethod
    def of(cls, job: Job, lattice: Lattice, values: np.ndarray) -> "PerImageNodes":
        return cls(lattice, job.share(values.astype(np.float32), (256, *values.shape[1:])))

    def read(self, region: Region) -> np.ndarray:
        _, rows, columns = self.lattice.shares(region)
        y, x = reached_nodes(rows), reached_nodes(columns)
        return along_space(self.values[region[0], y, x], rows[:, y], columns[:, x])

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.values, (region[0], slice(None), slice(None)))
