"""How well the stored model predicts the images that came after its fit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from itertools import product
from math import sqrt
from typing import Any, Self

import numpy as np

from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.record import Demand, Record
from xdineof.cubes.regions import Region, extent, span_of
from xdineof.cubes.tiles import BLEND_PIXELS, tile_areas
from xdineof.execution.job import Job
from xdineof.methods import apply, method_of
from xdineof.methods.model import Model
from xdineof.output import stamps
from xdineof.output.result import Result
from xdineof.stages import points
from xdineof.stages.compare import at_points
from xdineof.stages.tiles import tiling_of

ATTRIBUTE = "upkeep"
HONEST_Z = 1.25
"""A cross-fitted z up to this is chance, and no reason to expect larger misses."""
FEWEST_IMAGES = 3
"""The misses under one cloud go together, so one or two images say little."""
FEWEST_POINTS = 50
MORE_CONTEXT = 3
"""Images beyond the halo of a tile. With fewer, the trial would miss more than validation did."""
TILE_SHARE, FEWEST_TILES, MOST_TILES = 4, 3, 64
"""The trial takes one tile in so many, within these limits."""
ROUNDING = 1e-5
"""Relative to its mean, how far a constant variable may be missed."""


@dataclass(frozen=True)
class Misses:
    """Sums over the observations that were hidden from the model."""

    images: int = 0
    points: int = 0
    squares: float = 0.0
    relative_squares: float = 0.0
    """Of each miss divided by the predicted one."""

    def __add__(self, other: "Misses") -> "Misses":
        return Misses(**{key: value + getattr(other, key) for key, value in asdict(self).items()})

    def judged(self, validation: dict[str, Any]) -> dict[str, Any]:
        """Drift is the lesser of two ratios: wide clouds alone raise one, a lucky fit the other.

        Error maps that follow the data keep z low, so half of the RMSE ratio always counts.
        """
        if not self.points:
            return asdict(self) | {"z": None, "rmse_ratio": None, "drift": None}
        z = sqrt(self.relative_squares / self.points)
        usual = validation.get("rmse")
        ratio = sqrt(self.squares / self.points) / usual if usual else None
        drift = z / max((validation.get("z") or 1.0) / HONEST_Z, 1.0)
        drift = drift if ratio is None else max(min(drift, ratio), ratio / 2)
        enough = self.images >= FEWEST_IMAGES and self.points >= FEWEST_POINTS
        return asdict(self) | {"z": z, "rmse_ratio": ratio, "drift": drift if enough else None}


@dataclass(frozen=True)
class Upkeep:
    """What has happened to a store since its fit."""

    fitted: str
    validation: dict[str, Any]
    updated: str | None = None
    misses: dict[str, Misses] = field(default_factory=dict)
    had_history: bool = True
    """Whether the fit had images enough for EOFs. If not, any further image is worth a refit."""

    @classmethod
    def of(cls, result: Result) -> Self:
        validation = result.parsed("validation")
        had_history = not validation or result.parsed("choices").get("modes") != 0
        if ATTRIBUTE not in result.attrs:
            fitted = result.group_attrs(stamps.GROUP)["fitted"]
            return cls(fitted, validation, had_history=had_history)
        kept = result.parsed(ATTRIBUTE)
        misses = {
            name: Misses(**{key: own[key] for key in Misses.__annotations__})
            for name, own in kept["variables"].items()
        }
        return cls(kept["fitted"], validation, kept["updated"], misses, had_history)

    def after(self, names: Sequence[str], misses: Sequence[Misses]) -> Self:
        """With the misses of one more window."""
        added = {n: self.misses.get(n, Misses()) + m for n, m in zip(names, misses, strict=True)}
        return replace(self, updated=stamps.now(), misses=added)

    @property
    def age_days(self) -> float:
        return (datetime.now(UTC) - datetime.fromisoformat(self.fitted)).total_seconds() / 86_400

    def recorded(self) -> dict[str, Any]:
        """As JSON data. Its `drift` is the worst variable's, or None if it is too early to say."""
        each = {n: own.judged(self.validation.get(n, {})) for n, own in self.misses.items()}
        drift = max((v["drift"] for v in each.values() if v["drift"] is not None), default=None)
        return {"fitted": self.fitted, "updated": self.updated, "drift": drift, "variables": each}

    def has_drifted(self, max_drift: float) -> bool:
        return (self.recorded()["drift"] or 0.0) > max_drift


@dataclass(frozen=True, eq=False)
class _InImages(Field):
    chosen: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        return self.chosen[region[0], None, None]


@dataclass(frozen=True, eq=False)
class _InPlaces(Field):
    places: tuple[tuple[slice, slice], ...]

    def read(self, region: Region) -> np.ndarray:
        found = np.zeros((1, *extent(region[1:])), bool)
        for place in self.places:
            rows, columns = (
                slice(max(own.start - part.start, 0), max(own.stop - part.start, 0))
                for own, part in zip(place, region[1:], strict=True)
            )
            found[0, rows, columns] = True
        return found


def _some_tiles(job: Job, record: Record) -> _InPlaces | None:
    """The parts of them that no other tile reaches. Which they are changes from date to date."""
    areas = tile_areas(record, tiling_of(job, record))
    count = min(max(len(areas) // TILE_SHARE, FEWEST_TILES), MOST_TILES)
    if not method_of(job.settings).residuals or len(areas) <= count:
        return None
    rng = np.random.default_rng([job.settings.seed, int(abs(record.days[-1]) * 86_400)])
    total = np.cumsum([record.census.within(*area.core) for area in areas])
    chosen = np.unique(
        np.searchsorted(total, (np.arange(count) + rng.random()) * total[-1] / count)
    )
    inner = (
        [slice(own.start + BLEND_PIXELS, own.stop - BLEND_PIXELS) for own in areas[i].core]
        for i in chosen
    )
    return _InPlaces(tuple((rows, columns) for rows, columns in inner))


def _hide(job: Job, record: Record, new: np.ndarray) -> tuple[Field, int, Demand]:
    """Points in the `new` images like those of validation, their number, and where they lie."""
    targets = np.flatnonzero(new & (record.coverage > 0))
    # Clouds on every one of many images would make longer gaps than validation did.
    targets = targets[:: 2 if len(targets) >= 2 * FEWEST_IMAGES else 1]
    chosen = _InImages(np.isin(np.arange(len(new)), targets))
    donors = np.full(len(new), -1)
    lenders = np.flatnonzero((record.coverage > 0) & (record.coverage < 1))
    for t in targets:
        # A neighbour's clouds would mostly fall on the image's own gaps.
        if len(far := lenders[abs(lenders - t) > 2]):
            rng = np.random.default_rng([job.settings.seed, int(abs(record.days[t]) * 86_400)])
            donors[t] = rng.choice(far)
    share = 1.0 if record.constant else 3 * points.RANDOM_SHARE
    columns = record.layout.shape[2]
    cells = points.RandomCells(job.settings.seed, columns, share)
    covers: list[Field] = [Apply(np.logical_and, cells, chosen)]
    if record.options.validation != "random" and not record.constant:
        covers.insert(0, points.BorrowedClouds(record.observations, donors[None]))
    # Gaps that never move hide nothing when borrowed, and some tiles may be all cloud.
    for cover, places in product(covers, dict.fromkeys([_some_tiles(job, record), None])):
        within = Apply(np.logical_and, cover, places) if places else cover
        hidden, count = points.under(job, record, within)
        if count:
            break
    images = span_of(np.flatnonzero(new), MORE_CONTEXT)
    return hidden, count, Demand(images, places.places if places else (), trial=True)


def measure(
    job: Job, fitted: Model, records: Sequence[Record], new: Sequence[np.ndarray]
) -> list[Misses]:
    """Apply the model with some observations of each record's `new` images hidden."""
    if not any(images.any() for images in new):
        return [Misses() for _ in records]
    with job.stage("drift"):
        hidden = [_hide(job, *pair) for pair in zip(records, new, strict=True)]
    blind = [
        replace(record.rejecting(at), wanted=wanted)
        for record, (at, _, wanted) in zip(records, hidden, strict=True)
    ]
    analyses = apply.apply(job, method_of(job.settings), fitted, blind)
    found = []
    with job.stage("drift"):
        for record, (at, count, _), analysis in zip(records, hidden, analyses, strict=True):
            (panel,) = Matrix.alone(replace(record, points=at, removed=())).panels()
            seen = at_points(job, panel, [analysis.estimate, analysis.variance], count)
            squares = (seen.fields[0] - seen.values).astype(float) ** 2
            predicted = seen.fields[1] + analysis.noise / seen.precision
            if record.constant:
                predicted = predicted + (ROUNDING * (abs(record.scaling.mean) or 1.0)) ** 2
            found.append(
                Misses(
                    len(np.unique(seen.images)),
                    len(squares),
                    float(squares.sum() * record.scaling.scale**2),
                    float(np.sum(squares / predicted, dtype=float)),
                )
            )
    return found
