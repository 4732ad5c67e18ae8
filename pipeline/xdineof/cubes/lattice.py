"""Parameters that vary smoothly over the domain and the year: values at the nodes of a lattice.

The lattice follows from the grid and the dates alone, never from tiles, blocks or workers.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, indices_of
from xdineof.execution.job import Array, Job
from xdineof.storage.fetching import Fetch, reads_of
from xdineof_tasks.local.spectrum import along_space
from xdineof_tasks.pooling import pooled

MOST_NODES = 1200
"""A larger grid gets wider regions, so that what the client pools stays small."""
SEASONS = 4
SEASONAL_DAYS = 180
"""A record has seasons if it is this long, and has several images in each."""


def _shares(places: np.ndarray, nodes: int, periodic: bool) -> np.ndarray:
    """(place, node) weights that add up to one. Node `i` lies at (i + 0.5) / nodes."""
    places = places * nodes - 0.5
    if periodic and nodes > 1:
        apart = abs((places[:, None] - np.arange(nodes) + nodes / 2) % nodes - nodes / 2)
    else:
        apart = abs(places.clip(0, nodes - 1)[:, None] - np.arange(nodes))
    return np.maximum(1 - apart, 0).astype(np.float32)


@dataclass(frozen=True)
class Regional:
    """Values at the nodes, as a store keeps them."""

    values: Array
    """(layer and season, row, column), with the seasons of each layer side by side."""
    seasons: int


@dataclass(frozen=True, eq=False)
class NodeShares:
    """The nodes around each of some points, and how much each counts there."""

    shape: tuple[int, int, int]
    nodes: np.ndarray
    """(corner, point): flat indices."""
    weights: np.ndarray

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """(season, row, column) values at the points."""
        return np.einsum("cp,cp->p", values.astype(np.float32).take(self.nodes), self.weights)

    def sums(self, layers: np.ndarray) -> np.ndarray:
        """(layer, season, row, column): (layer, point) values, shared out among the nodes."""
        nodes, count = self.nodes.ravel(), prod(self.shape)
        sums = [np.bincount(nodes, (own * self.weights).ravel(), count) for own in layers]
        return np.reshape(sums, (-1, *self.shape))


@dataclass(frozen=True, eq=False)
class Lattice:
    nodes: tuple[int, int, int]
    """The number of seasons, rows and columns."""
    grid_shape: tuple[int, int]
    periodic: bool
    phases: np.ndarray
    """The share of the year that has passed at each image."""

    @classmethod
    def of(cls, record: Record, spacing: int) -> "Lattice":
        """With nodes at most `spacing` pixels apart, unless that would make too many."""
        height, width = record.series.grid.shape
        spacing = max(
            spacing, int((height * width / MOST_NODES) ** 0.5), max(height, width) // MOST_NODES
        )
        span = record.days[-1] - record.days[0]
        seasonal = (
            record.series.time.calendar
            and span >= SEASONAL_DAYS
            and len(record.days) >= 8 * SEASONS
        )
        return cls._on(
            record, (SEASONS if seasonal else 1, -(-height // spacing), -(-width // spacing))
        )

    @classmethod
    def under(cls, record: Record, regional: Regional) -> "Lattice":
        """The lattice of `regional`, for any images on its grid."""
        _, rows, columns = regional.values.shape
        return cls._on(record, (regional.seasons, rows, columns))

    @classmethod
    def _on(cls, record: Record, nodes: tuple[int, int, int]) -> "Lattice":
        series = record.series
        phases = series.time.year_phase() if nodes[0] > 1 else np.zeros(len(record.days))
        return cls(nodes, series.grid.shape, series.grid.periodic, phases.astype(np.float32))

    def all_year(self) -> "Lattice":
        """Without seasons."""
        return replace(self, nodes=(1, *self.nodes[1:]))

    def shares(self, images: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """Along each axis, how much each node counts at these indices."""
        height, width = self.grid_shape
        # A month later, so that nodes lie in the middle of January, April, July and October.
        return [
            _shares(self.phases[images] + 1 / 12, self.nodes[0], True),
            _shares((rows + 0.5) / height, self.nodes[1], False),
            _shares((columns + 0.5) / width, self.nodes[2], self.periodic),
        ]

    def cells(self) -> dict[tuple[int, int], tuple[slice, slice]]:
        """The rows and columns that are nearest to each node."""
        along = (
            [slice(i * size // count, (i + 1) * size // count) for i in range(count)]
            for size, count in zip(self.grid_shape, self.nodes[1:], strict=True)
        )
        return {(i, j): (y, x) for (i, y), (j, x) in product(*map(enumerate, along))}

    def groups(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """A number for each point, from zero up, that those of one image and region share."""
        (height, width), (_, rows, columns) = self.grid_shape, self.nodes
        region = pixels // width * rows // height * columns + pixels % width * columns // width
        return np.unique(images * rows * columns + region, return_inverse=True)[1]

    def at_points(self, images: np.ndarray, pixels: np.ndarray) -> "NodeShares":
        tables = self.shares(*map(np.arange, (len(self.phases), *self.grid_shape)))
        places, along = (images, *np.divmod(pixels, self.grid_shape[1])), []
        for table, index in zip(tables, places, strict=True):
            nearest = np.argsort(-table, axis=1)[:, :2]
            shares = np.take_along_axis(table, nearest, axis=1)
            along.append(list(zip(nearest[index].T, shares[index].T, strict=True)))
        corners = list(product(*along))
        nodes = [np.ravel_multi_index([i for i, _ in own], self.nodes) for own in corners]
        weights = [a * b * c for (_, a), (_, b), (_, c) in corners]
        return NodeShares(self.nodes, np.array(nodes), np.array(weights))

    def pooled(self, sums: np.ndarray, counts: np.ndarray, strength: float) -> np.ndarray:
        return pooled(sums, counts, strength, self.periodic)

    def keep(self, job: Job, values: np.ndarray) -> Regional:
        """(layer, season, row, column) values, where tasks can read them."""
        flat = values.reshape(-1, *self.nodes[1:]).astype(np.float32)
        return Regional(job.share(flat, (len(flat), 8, 8)), self.nodes[0])

    def mean(self, regional: Regional, region: Region) -> np.ndarray:
        """Of each layer, over a region."""
        seasons, rows, columns = (s.mean(axis=0) for s in self.shares(*map(indices_of, region)))
        y, x = _reached(rows), _reached(columns)
        in_space = np.asarray(regional.values[:, y, x]) @ columns[x] @ rows[y]
        return in_space.reshape(-1, regional.seasons) @ seasons


@dataclass(frozen=True, eq=False)
class Interpolated(Field):
    """One layer of values at the nodes, at every cell."""

    lattice: Lattice
    values: np.ndarray
    """(season, row, column)."""

    @classmethod
    def layers(cls, record: Record, regional: Regional) -> list["Interpolated"]:
        lattice = Lattice.under(record, regional)
        values = np.asarray(regional.values[...]).reshape(-1, *lattice.nodes)
        return [cls(lattice, layer) for layer in values]

    def read(self, region: Region) -> np.ndarray:
        seasons, rows, columns = self.lattice.shares(*map(indices_of, region))
        maps = rows @ self.values @ columns.T
        if len(maps) == 1:
            return np.broadcast_to(maps, (len(seasons), *maps.shape[1:]))
        return np.tensordot(seasons, maps, 1)


@dataclass(frozen=True, eq=False)
class PerImageNodes(Field):
    """Values at the nodes for every image, at every cell."""

    lattice: Lattice
    values: Array
    """(image, row, column)."""

    def read(self, region: Region) -> np.ndarray:
        _, rows, columns = self.lattice.shares(*map(indices_of, region))
        y, x = _reached(rows), _reached(columns)
        return along_space(self.values[region[0], y, x], rows[:, y], columns[:, x])

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.values, (region[0], slice(None), slice(None)))


def _reached(shares: np.ndarray) -> slice:
    """The nodes that have a share in any of some places."""
    nodes = np.flatnonzero(np.atleast_2d(shares).any(axis=0))
    return slice(int(nodes[0]), int(nodes[-1]) + 1)
