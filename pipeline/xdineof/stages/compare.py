"""What some fields say at the validation points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.reads import with_reads
from xdineof.cubes.regions import Region, indices_of
from xdineof.execution.job import Job
from xdineof_tasks.draws import pick_cells

MOST_POINTS = 60_000


@dataclass(frozen=True)
class Points:
    """Validation points in order of image and flat pixel index, however the panel was cut up."""

    images: np.ndarray
    pixels: np.ndarray
    values: np.ndarray
    precision: np.ndarray
    fields: np.ndarray
    """What each of some fields says at the points, as (field, point)."""

    @property
    def misses(self) -> np.ndarray:
        """(field, point): each field less what was observed."""
        return self.fields - self.values

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> "Points":
        joined = [
            np.hstack([getattr(part, name) for part in parts]) for name in cls.__annotations__
        ]
        order = np.lexsort((joined[1], joined[0]))
        return cls(*(array[..., order] for array in joined))


def locate(panel: Panel, share: float, region: Region) -> tuple[np.ndarray, Points]:
    """The mask of about `share` of a region's validation points, and what was observed there."""
    times, rows, columns = map(indices_of, region)
    pixels = np.add.outer(rows * panel.shape[2], columns)
    values = panel.values.read(region)
    at = panel.points.read(region) & ~np.isnan(values)
    if share < 1:
        at &= pick_cells(2**32, times, pixels.ravel(), share).reshape(at.shape)
    t, y, x = np.nonzero(at)
    nothing = np.zeros((0, len(t)), np.float32)
    return at, Points(times[t], pixels[y, x], values[at], panel.precision.read(region)[at], nothing)


def _read(panel: Panel, fields: Sequence[Field], share: float, region: Region) -> Points:
    at, points = locate(panel, share, region)
    at_points = np.zeros((len(fields), len(points.values)), np.float32)
    for row, field in zip(at_points, fields if at.any() else (), strict=False):
        row[:] = field.read(region)[at]
    return Points(points.images, points.pixels, points.values, points.precision, at_points)


def at_points(job: Job, panel: Panel, fields: Sequence[Field], expected: float) -> Points:
    """Read `fields` at the panel's validation points, thinned if the `expected` count is large."""
    read = partial(_read, panel, fields, min(MOST_POINTS / max(expected, 1), 1.0))
    return Points.join(
        job.map(with_reads(read, panel, *panel.fields, *fields), panel.blocks(), Points)
    )
