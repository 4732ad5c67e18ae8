"""What the components for ensembles share: their interface, and what they read of a fill."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling, VariableFit
from xdineof.components.voids.empty_images import EmptyImages
from xdineof.conventions import flag_values
from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.record import Record, Sampling, Scaling
from xdineof.cubes.regions import indices_of
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Job
from xdineof_tasks.census import without_gaps
from xdineof_tasks.ensembles.mixture import Correlations, OutageMixture
from xdineof_tasks.ensembles.random_fields import GridWindow
from xdineof_tasks.ensembles.white_noise import Key

TRIAL_KEY = (0,)
"""The key of the draws that calibrate the others. No member's key begins with 0."""


class RecordScales(NamedTuple):
    """What all windows of one record have in common. See `GridWindow`."""

    circumference: int | None
    spacing: tuple[float, float]
    step: float

    @classmethod
    def of(cls, sampling: Sampling) -> "RecordScales":
        grid = sampling.grid
        return cls(grid.shape[1] if grid.periodic else None, Geometry(grid).spacing, sampling.step)

    def window(self, tile: Tile) -> GridWindow:
        rows, columns = map(indices_of, tile.area.window)
        return GridWindow(tile.axes, rows, columns, *self)


@dataclass(frozen=True, eq=False)
class StoredFill:
    """One variable of a finished fill. Under `log`, the fields are in log10."""

    name: str
    values: Field
    errors: Field
    flags: Field
    observations: Field
    precision: Field
    scaling: Scaling
    noise_std: float
    keeps_observed: bool
    scales: RecordScales


class FilledVariable(NamedTuple):
    """A `StoredFill` with what only the client needs of it."""

    fill: StoredFill
    sampling: Sampling
    fit: VariableFit


class FillOnTile:
    """What every simulator reads of a fill on one tile."""

    def __init__(self, fill: StoredFill, tile: Tile) -> None:
        self.tile, self.window = tile, fill.scales.window(tile)
        self.flags = tile.read(fill.flags)
        self.observed = self.flags == flag_values.OBSERVED
        self.sea = self.flags[0] != flag_values.LAND
        self.precision = tile.read(fill.precision)
        self.errors = without_gaps(tile.read(fill.errors))

    def empty_images(self) -> np.ndarray:
        """Tell the images that have next to no observations anywhere, and none on this tile."""
        is_sparse = (self.flags == flag_values.SPARSE_IMAGE) | (self.flags == flag_values.FORECAST)
        return is_sparse.any(axis=(1, 2)) & ~self.observed.any(axis=(1, 2))


TileDraws = Callable[[Key, np.ndarray | None], np.ndarray]
"""Draws one member on one tile, from its key and its `of_images` there."""


@dataclass(frozen=True, eq=False)
class Simulator(ABC):
    """Draws the truth less the fill, for one variable. It travels to the tasks."""

    fill: StoredFill
    correlations: Correlations
    shared_in_outages: float | None
    """As `Outages.shared`, if empty images were kriged."""

    @property
    def sources(self) -> list[Any]:
        """All that a tile reads."""
        return [self.fill.flags, self.fill.errors, self.fill.precision, self.fill.observations]

    def of_images(self, member: Key) -> np.ndarray | None:
        """Draw what all tiles of a member share, if anything, with a row for each image."""
        return None

    def prepare(self, tile: Tile) -> np.ndarray:
        """Work out a few numbers that all members need on a tile."""
        return np.zeros(0)

    @abstractmethod
    def _standardised(self, stored: FillOnTile, prepared: np.ndarray) -> TileDraws:
        """Return what draws errors with a mean square of one."""

    def on(self, tile: Tile, prepared: np.ndarray | None = None) -> TileDraws:
        """Return what draws the errors of any member on a tile's window."""
        stored = FillOnTile(self.fill, tile)
        standardised = self._standardised(
            stored, self.prepare(tile) if prepared is None else prepared
        )
        outage = None
        if self.shared_in_outages is not None and (is_empty := stored.empty_images()).any():
            outage = OutageMixture(stored.window, is_empty, self.shared_in_outages)

        def draw(member: Key, of_images: np.ndarray | None) -> np.ndarray:
            key = (*member, crc32(self.fill.name.encode(errors="replace")))
            errors = standardised((*key, 1), of_images)
            if outage:
                outage.revise(errors, (*key, 2))
            if self.fill.keeps_observed:  # The error of an observation is its noise.
                errors = np.where(stored.observed, stored.window.noise((*key, 3)), errors)
            return errors * stored.errors

        return draw


class Draws(Component[Correlations]):
    """Fits the correlations of the errors, and later makes the simulators of a finished fill."""

    stores = Correlations

    def apply(self, state: Correlations, variable: Filling) -> None:
        """A fill needs nothing of it."""

    @abstractmethod
    def simulators(
        self,
        job: Job,
        variables: Sequence[FilledVariable],
        joint_states: Mapping[str, Any],
        records: Callable[[], list[Record]],
    ) -> list[Simulator]:
        """Return a simulator for each of all the variables that are not constant.

        `records` gives their observations as the fill saw them, which takes a pass over each.
        """


def shared_in_outages(fit: VariableFit) -> float | None:
    outages = fit.states.get(EmptyImages.name)
    return outages.shared() if outages else None
