"""DINEOF on the packed blocks: validation chooses the number of modes and the filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.conventions.times import typical_step
from xdineof.cubes.matrix import Matrix
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages.held import Decomposition, HeldBlocks, Truncation
from xdineof.stages.sample import Sample
from xdineof_tasks.eof.temporal_filter import TemporalFilter, stability_limit

FEWEST_IMAGES = 3
RISES_TO_STOP = 3
FILTER_STRENGTHS = (0.0, 0.04, 0.2, 0.6)
"""What validation tries, as shares of the stability limit."""


@dataclass(frozen=True)
class Fit:
    columns: np.ndarray
    """The columns of the matrix that took part."""
    modes: int
    trial: Decomposition
    """Made without the validation points."""
    final: Decomposition
    curve: list[float]
    """The validation RMSE with 1, 2, ... modes."""
    alpha: float = 0.0
    operations: float = 0.0
    """The floating-point operations in the matrix products on the sample."""
    passes: int = 0
    """The passes over every pixel that followed the fit on a sample."""


def check_size(inputs: Sequence[Series], settings: Settings) -> None:
    """Refuse records that are too short for EOFs, or for as many as the user asks for."""
    for series in inputs:
        if len(series.time) < FEWEST_IMAGES:
            raise InputError(
                f"too few images: {series.name} has {len(series.time)}, and EOFs need at least "
                f"{FEWEST_IMAGES}; give more files or a longer period"
            )
    if len(inputs) == 1:
        images, rows, columns = inputs[0].shape
        most_modes(settings, images, rows * columns * len(settings.variable(inputs[0].name).lags))


def fitted_columns(matrix: Matrix, settings: Settings, coverage: float | None = None) -> np.ndarray:
    """The columns with enough coverage, within the chosen period."""
    coverage = settings.min_coverage if coverage is None else coverage
    usable = matrix.usable_columns(coverage)
    if settings.eof_period:
        time = matrix.members[0].record.time
        first, last = (
            time.day_of(settings.eof_period[0]),
            time.day_of(settings.eof_period[1], end=True),
        )
        usable &= (matrix.days >= first) & (matrix.days <= last)
    if (count := np.count_nonzero(usable)) < FEWEST_IMAGES:
        where = " within --eof-period" if settings.eof_period else ""
        raise InputError(
            f"too few images: {count} of {len(usable)}{where} have {coverage:.0%} "
            f"coverage, and at least {FEWEST_IMAGES} must; add images or lower --min-coverage"
        )
    return np.flatnonzero(usable)


def most_modes(settings: Settings, images: int, pixels: int) -> int:
    limit = max(min(images, pixels) - 1, 1)
    if settings.modes and settings.modes > limit:
        raise InputError(
            f"{images} usable images of {pixels} pixels allow at most {limit} modes, not "
            f"{settings.modes}; lower --modes or leave it out"
        )
    return settings.modes or min(settings.max_modes, limit)


def temporal_filter(days: np.ndarray, alpha: float, settings: Settings) -> TemporalFilter:
    return TemporalFilter((days - days[0]) / typical_step(days), alpha, settings.filter_steps)


def filters(days: np.ndarray, settings: Settings) -> list[TemporalFilter]:
    """The filter that the user set, or those for validation to choose from."""
    given = temporal_filter(days, settings.filter_alpha or 0.0, settings)
    limit = stability_limit(given.times)
    if settings.filter_alpha is None:
        return [replace(given, alpha=share * limit) for share in FILTER_STRENGTHS]
    if settings.filter_alpha > limit * (1 + 1e-6):
        raise InputError(
            f"the temporal filter is unstable with --filter-alpha {settings.filter_alpha:g}; "
            f"this time axis allows at most {limit:.3g}"
        )
    return [given]


def _search(
    packed: HeldBlocks, smoothing: TemporalFilter, most: int
) -> tuple[Truncation, list[float]]:
    """Add one mode at a time until the validation error has risen several times running."""
    fixed = packed.job.settings.modes is not None
    packed.job.stages.expect(most)
    best = current = packed.zero
    curve: list[float] = []
    for modes in range(1, most + 1):
        earlier = {best, current}
        current = packed.converge(current, smoothing, modes, most)
        packed.job.stages.advance()
        curve.append(current.rmse)
        if fixed or modes == 1 or current.rmse < best.rmse:
            best = current
        packed.discard(*earlier - {best})
        rises = np.diff(curve[-RISES_TO_STOP - 1 :])
        if not fixed and len(rises) == RISES_TO_STOP and not (rises < 0).any():
            break
    packed.discard(*{current} - {best})
    return best, curve


def judged_columns(matrix: Matrix, sample: Sample, min_coverage: float) -> list[np.ndarray]:
    """Where points count. An image that borrowed clouds all but hide would be left out of a fit."""
    enough = np.max(sample.training_coverage, axis=0) >= min_coverage
    judged = []
    for member, counts in zip(matrix.members, sample.point_counts, strict=True):
        selective = member.record.options.validation == "clouds" and counts[enough].any()
        judged.append(member.primary & (enough | (not selective)))
    return judged


def fit(job: Job, matrix: Matrix, sample: Sample, widen: Callable[[int], int] = int) -> Fit:
    """`widen` says how many modes to return, given the number that validation chose."""
    settings = job.settings
    columns = fitted_columns(matrix, settings)
    most = most_modes(settings, len(columns), sample.size)
    candidates = filters(matrix.days[columns], settings)
    judged = [each[columns] for each in judged_columns(matrix, sample, settings.min_coverage)]

    packed = HeldBlocks(job, sample.panels, columns, judged)
    smoothing = candidates[0]
    best, curve = _search(packed, smoothing, most)
    for stronger in candidates[1:]:
        current, other_curve = _search(packed, stronger, most)
        if not current.rmse < best.rmse:
            packed.discard(current)
            break
        packed.discard(best)
        smoothing, best, curve = stronger, current, other_curve
    modes = len(best.state.gains)
    width = max(min(widen(modes), len(columns) - 1, sample.size - 1), modes)
    trial = packed.describe(best, smoothing, width)

    searching = packed.operations
    packed.release()
    packed = HeldBlocks(job, sample.panels, columns, None)
    last = packed.converge(best, smoothing, modes, most)
    final = packed.describe(last, smoothing, width)
    packed.discard(best, last)
    packed.release()
    operations = searching + packed.operations
    return Fit(columns, modes, trial, final, curve, smoothing.alpha, operations)
