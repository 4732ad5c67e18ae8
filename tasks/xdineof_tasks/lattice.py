"""A lattice of nodes over the grid and the year, at which regional parameters are estimated.

A parameter is measured around each node, pooled with its neighbours where the data are few, and
interpolated linearly between the nodes.
"""

from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np


def node_shares(places: np.ndarray, nodes: int, periodic: bool = False) -> np.ndarray:
    """Return the (place, node) weights of linear interpolation along one axis.

    The `places` run from 0 to 1, and node `i` lies at (i + 0.5) / nodes.
    """
    places = places * nodes - 0.5
    if periodic and nodes > 1:
        apart = abs((places[:, None] - np.arange(nodes) + nodes / 2) % nodes - nodes / 2)
    else:
        apart = abs(places.clip(0, nodes - 1)[:, None] - np.arange(nodes))
    return np.maximum(1 - apart, 0).astype(np.float32)


def reached_nodes(shares: np.ndarray) -> slice:
    """Return the run of nodes that have a share in any of some places."""
    nodes = np.flatnonzero(np.atleast_2d(shares).any(axis=0))
    return slice(int(nodes[0]), int(nodes[-1]) + 1)


def _with_neighbours(values: np.ndarray, periodic: bool) -> np.ndarray:
    """Sum over the 3 x 3 nodes around each node, along the last two axes."""
    for axis in (-2, -1):
        size = values.shape[axis]
        apart = abs(np.subtract.outer(np.arange(size), np.arange(size)))
        near = (apart <= 1) | ((apart == size - 1) & (periodic and axis == -1))
        values = np.moveaxis(np.tensordot(values, near, (axis, 0)), -1, axis)
    return values


class AxisShares(NamedTuple):
    """The weight of each node at some images, rows and columns, as (index, node) arrays."""

    seasons: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class PointShares:
    """The nodes around each of some scattered points, and how much each node counts there."""

    shape: tuple[int, int, int]
    nodes: np.ndarray
    """The flat indices of the nodes, as (corner, point)."""
    weights: np.ndarray

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Interpolate (season, row, column) values at the nodes to the points."""
        return np.einsum("cp,cp->p", values.astype(np.float32).take(self.nodes), self.weights)

    def sums(self, layers: np.ndarray) -> np.ndarray:
        """Share (layer, point) values out among the nodes, as (layer, season, row, column)."""
        nodes, count = self.nodes.ravel(), prod(self.shape)
        sums = [np.bincount(nodes, (layer * self.weights).ravel(), count) for layer in layers]
        return np.reshape(sums, (-1, *self.shape))


@dataclass(frozen=True, eq=False)
class Lattice:
    nodes: tuple[int, int, int]
    """The number of seasons, rows and columns."""
    grid_shape: tuple[int, int]
    periodic: bool
    """Whether the grid's columns run round the globe."""
    phases: np.ndarray
    """The share of the year that has passed at each image."""

    def all_year(self) -> "Lattice":
        """Return the same lattice without seasons."""
        return replace(self, nodes=(1, *self.nodes[1:]))

    def season_shares(self, images: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the (image, season) weights of these images, or of all."""
        # A month is added, so that nodes lie in the middle of January, April, July and October.
        return node_shares(self.phases[images] + 1 / 12, self.nodes[0], periodic=True)

    def shares(self, region: tuple[slice, slice, slice]) -> AxisShares:
        """Return the weights of the nodes at the images, rows and columns of a region."""
        rows, columns = (
            (np.arange(part.start, part.stop) + 0.5) / size
            for part, size in zip(region[1:], self.grid_shape, strict=True)
        )
        return AxisShares(
            self.season_shares(region[0]),
            node_shares(rows, self.nodes[1]),
            node_shares(columns, self.nodes[2], self.periodic),
        )

    def at_points(self, images: np.ndarray, pixels: np.ndarray) -> PointShares:
        """Return the weights of the nodes at points, given by image and flat pixel index."""
        height, width = self.grid_shape
        tables = self.shares((slice(None), slice(0, height), slice(0, width)))
        along_axes = []
        for table, index in zip(tables, (images, *np.divmod(pixels, width)), strict=True):
            nearest = np.argsort(-table, axis=1)[:, :2]
            shares = np.take_along_axis(table, nearest, axis=1)
            along_axes.append(list(zip(nearest[index].T, shares[index].T, strict=True)))
        corners = list(product(*along_axes))
        nodes = [np.ravel_multi_index([i for i, _ in corner], self.nodes) for corner in corners]
        weights = [a * b * c for (_, a), (_, b), (_, c) in corners]
        return PointShares(self.nodes, np.array(nodes), np.array(weights))

    def cells(self) -> dict[tuple[int, int], tuple[slice, slice]]:
        """Return the rows and columns of the grid that are nearest to each node."""
        along = (
            [slice(i * size // count, (i + 1) * size // count) for i in range(count)]
            for size, count in zip(self.grid_shape, self.nodes[1:], strict=True)
        )
        return {(i, j): (y, x) for (i, y), (j, x) in product(*map(enumerate, along))}

    def groups(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Number the points from zero up, so that those of one image and region share a number."""
        (height, width), (_, rows, columns) = self.grid_shape, self.nodes
        region = pixels // width * rows // height * columns + pixels % width * columns // width
        return np.unique(images * rows * columns + region, return_inverse=True)[1]

    def add_to(
        self, sums: np.ndarray, values: np.ndarray, region: tuple[slice, slice, slice]
    ) -> None:
        """Share a region's `values`, one for each layer, out among the `sums` at the nodes."""
        means = [shares.mean(axis=0) for shares in self.shares(region)]
        near = [np.flatnonzero(mean) for mean in means]
        weights = [mean[nodes] for mean, nodes in zip(means, near, strict=True)]
        sums[np.ix_(np.arange(len(values)), *near)] += np.einsum("k,s,y,x->ksyx", values, *weights)

    def pooled(self, sums: np.ndarray, counts: np.ndarray, strength: float) -> np.ndarray:
        """Return the means at every node, from (layer, season, row, column) sums and their counts.

        A node is drawn to its neighbours in its own season and to its own other seasons, those to
        the neighbours in all seasons, and those to the whole domain. Each wider estimate weighs as
        much as `strength` of the counts.
        """
        at_node = np.concatenate([sums, counts[None]]).astype(float)
        around = _with_neighbours(at_node, self.periodic)
        all_year = at_node.sum(axis=1, keepdims=True)
        total = at_node.sum(axis=(1, 2, 3), keepdims=True)
        estimate = total[:-1] / np.maximum(total[-1], 1e-30)
        wider = around.sum(axis=1, keepdims=True) - at_node
        for level in (wider, around + all_year - 2 * at_node, at_node):
            estimate = (level[:-1] + strength * estimate) / (level[-1] + strength)
        return estimate

    def mean(self, values: Any, region: tuple[slice, slice, slice]) -> np.ndarray:
        """Average each layer of (layer and season, row, column) values over a region.

        Only the nodes that the region reaches are read, so the values may be a stored array.
        """
        seasons, rows, columns = (shares.mean(axis=0) for shares in self.shares(region))
        y, x = reached_nodes(rows), reached_nodes(columns)
        in_space = np.asarray(values[:, y, x]) @ columns[x] @ rows[y]
        return in_space.reshape(-1, self.nodes[0]) @ seasons
