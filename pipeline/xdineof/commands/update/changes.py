"""Which images of the input are new to the store, late, or corrected."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xdineof.cubes.plan import Layout
from xdineof.cubes.regions import Region, regions
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.output import cf, stamps
from xdineof.output.observations import StoredVariable
from xdineof.output.splicing import NONE, positions, snapped, splice
from xdineof.reading import Series
from xdineof.settings import Variable

log = logging.getLogger(__name__)

ERROR_TOLERANCE = 1e-5
"""Errors are stored after a round trip through log10 units."""


@dataclass(frozen=True, eq=False)
class Changes:
    """One variable. The arrays have an entry for each image that the store will have."""

    stored: StoredVariable
    arrived: Series | None
    days: np.ndarray
    origin: np.ndarray
    """The image's present index in the store, or NONE."""
    offered: np.ndarray
    """Its index in the input, or NONE."""
    corrected: np.ndarray

    @property
    def name(self) -> str:
        return self.stored.series.name

    @property
    def added(self) -> np.ndarray:
        return self.origin == NONE

    @property
    def late(self) -> np.ndarray:
        return self.added & (self.days < self.stored.series.time.days[-1])

    @property
    def fresh(self) -> np.ndarray:
        """Where the store's observations will not do."""
        return self.added | self.corrected

    def counts(self) -> dict[str, int]:
        late, given = self.late, self.offered != NONE
        kinds = {"new": self.added & given & ~late, "late": late & given}
        return {kind: int(at.sum()) for kind, at in (kinds | {"corrected": self.corrected}).items()}

    def series(self, images: np.ndarray) -> Series:
        """These images as they will be, laid out as the store is."""
        stored = self.stored.series
        sources = [(stored, self.origin[images])]
        if self.arrived:
            sources.append((self.arrived, np.where(self.fresh, self.offered, NONE)[images]))
            stored = replace(stored, chunks=self.arrived.chunks, sources=self.arrived.sources)
        return splice(stored, self.days[images], *sources)

    def digests(self) -> np.ndarray:
        """The stamps that the store will have."""
        return self._digests(self.offered)

    def doubtful(self) -> np.ndarray:
        """The images that store and input both have, and that no stamp vouches for."""
        new, old = self.digests(), self._digests(np.full(len(self.days), NONE))
        both = ~self.added & (self.offered != NONE)
        return np.flatnonzero(both & ((new != old) | (new == stamps.UNKNOWN)))

    def _digests(self, offered: np.ndarray) -> np.ndarray:
        stored = self.stored.series
        given = [(self.arrived, offered)] if self.arrived else []
        return stamps.digests(splice(stored, self.days, (stored, self.origin), *given))

    def compared(self, job: Job, layout: Layout, gap_flags: Array) -> Self:
        """With the doubtful images judged by their values. `layout` is that of those images."""
        images, stored = self.doubtful(), self.stored.series
        assert self.arrived
        new = splice(stored, self.days[images], (self.arrived, self.offered[images]))
        options = job.settings.variable(self.name)
        pieces = regions(layout.shape, layout.intake)
        compare = partial(_differences, new, self.series(images), gap_flags, options)
        differs, emptied = np.zeros((2, len(images)), bool)
        for region, found in zip(pieces, job.map(compare, pieces), strict=True):
            differs[region[0]] |= found[0]
            emptied[region[0]] |= found[1]
        corrected, offered = self.corrected.copy(), self.offered.copy()
        # What cannot be read then arrives as missing, and must not erase what was read before.
        if options.skip_bad_files and emptied.any():
            log.warning(
                "%s: keeping %d stored images that are now empty or damaged in the input",
                *(self.name, emptied.sum()),
            )
            offered[images[emptied]] = NONE
            differs &= ~emptied
        corrected[images] = differs
        if corrected.any() and is_numbered(self.arrived):
            raise InputError(
                f"{self.name} has no dates, and its first images are not those in the store; give "
                "the whole series from its first image, or fill it anew"
            )
        return replace(self, offered=offered, corrected=corrected)


def is_numbered(series: Series) -> bool:
    """Whether only their order dates the images, so that a part of them would be misplaced."""
    time = series.time
    return time.calendar is None and np.array_equal(time.days, np.arange(len(time)))


def _differences(
    new: Series, old: Series, gap_flags: Array, options: Variable, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """For each image, whether it differs here, and whether it has lost all its values."""
    values, kept = new.values[region], old.values[region]
    emptied = np.isnan(values).all(axis=(1, 2)) & ~np.isnan(kept).all(axis=(1, 2))
    land = gap_flags[:, region[1], region[2]] == cf.LAND
    if options.log:
        values[values <= 0] = np.nan
    differs = (values != kept) & ~(np.isnan(values) & np.isnan(kept))
    if options.mask:
        differs &= ~land
    if new.errors is not None and old.errors is not None:
        errors = new.errors[region]
        errors[errors < 0] = np.nan
        same = np.isclose(errors, old.errors[region], ERROR_TOLERANCE, 0, equal_nan=True)
        differs |= ~same & ~np.isnan(values) & ~land
    return differs.any(axis=(1, 2)), emptied


def line_up(stored: Sequence[StoredVariable], arrived: Mapping[str, Series]) -> list[Changes]:
    """Place the input's images among the store's, without looking at any value.

    Variables that share a time axis go on sharing it: one that lacks a time gets an empty image.
    """
    axes = {variable.time_dim: variable.series.time.days for variable in stored}
    offered = {}
    for variable in stored:
        name, dim = variable.series.name, variable.time_dim
        offered[name] = snapped(arrived[name].time, axes[dim]) if name in arrived else np.zeros(0)
        axes[dim] = np.union1d(axes[dim], offered[name])
    found = []
    for variable in stored:
        name, days = variable.series.name, axes[variable.time_dim]
        places = positions(variable.series.time.days, days), positions(offered[name], days)
        found.append(Changes(variable, arrived.get(name), days, *places, np.zeros(len(days), bool)))
    return found
