"""DINEOF on the packed blocks: validation chooses the number of modes and the filter."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.cubes.matrix import Matrix, Panel, typical_step
from xdineof.cubes.regions import spans
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.settings import Settings
from xdineof.stages.sample import Sample, block_width
from xdineof_tasks.eof.blocks import Block
from xdineof_tasks.eof.iteration import Iteration, State, gram_is_cheaper, serial_total
from xdineof_tasks.eof.temporal_filter import TemporalFilter, stability_limit

log = logging.getLogger(__name__)

FEWEST_IMAGES = 3
RISES_TO_STOP = 3
FILTER_STRENGTHS = (0.0, 0.04, 0.2, 0.6)
"""What validation tries, as shares of the stability limit."""
SAMPLE_SLACK = 3.0
"""An unfiltered search on a sample stops this much sooner. What converges last is the amplitudes
of very cloudy images, and those are solved for directly once every pixel has its loadings."""
ONE_TASK_CELLS = 6_000_000
"""Up to this size a pass takes less time than a round trip through a distributed scheduler."""


@dataclass(frozen=True)
class Decomposition:
    """Temporal modes, and their loadings on the sample."""

    amplitudes: np.ndarray
    """(fitted column, mode), with a mean square of one."""
    loadings: list[np.ndarray]
    """(mode, pixel) for each member: the scaled EOFs L of Beckers et al. (2006), eq. 17."""
    gains: np.ndarray
    residual: list[float]
    """For each member, the variance that the modes leave unexplained (eq. 15)."""

    def leading(self, modes: int) -> "Decomposition":
        dropped = [float(np.sum(own[modes:] ** 2) / own.shape[1]) for own in self.loadings]
        return Decomposition(
            self.amplitudes[:, :modes],
            [own[:modes] for own in self.loadings],
            self.gains[:modes],
            [left + more for left, more in zip(self.residual, dropped, strict=True)],
        )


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


@dataclass(frozen=True)
class _Truncation:
    state: State
    rmse: float


def fitted_columns(matrix: Matrix, settings: Settings, coverage: float | None = None) -> np.ndarray:
    """The columns with enough coverage, within the chosen period."""
    coverage = settings.min_coverage if coverage is None else coverage
    usable = matrix.usable_columns(coverage)
    if settings.eof_period:
        time = matrix.members[0].record.series.time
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


def filters(days: np.ndarray, settings: Settings) -> list[TemporalFilter]:
    """The filter that the user set, or those for validation to choose from."""
    times = (days - days[0]) / typical_step(days)
    limit = stability_limit(times)
    if settings.filter_alpha is None:
        return [
            TemporalFilter(times, share * limit, settings.filter_steps)
            for share in FILTER_STRENGTHS
        ]
    if settings.filter_alpha > limit * (1 + 1e-6):
        raise InputError(
            f"the temporal filter is unstable with --filter-alpha {settings.filter_alpha:g}; "
            f"this time axis allows at most {limit:.3g}"
        )
    return [TemporalFilter(times, settings.filter_alpha, settings.filter_steps)]


def _pack(panel: Panel, pixels: slice, columns: np.ndarray, judged: np.ndarray | None) -> Block:
    region = slice(0, panel.shape[0]), slice(0, 1), pixels
    values = panel.values.read(region)[columns, 0].T
    hidden = panel.points.read(region)[columns, 0].T & (judged is not None)
    return Block.pack(values, hidden, hidden if judged is None else hidden & judged)


def _converge(iteration: Iteration, state: State, modes: int) -> _Truncation:
    state = iteration.converge(state, modes)
    return _Truncation(state, iteration.validation_rmse(state))


def _describe(iteration: Iteration, state: State, owners: list[int], modes: int) -> Decomposition:
    """`state` in terms of members, carried on to `modes` modes."""
    parts = [[i for i, owner in enumerate(owners) if owner == m] for m in range(owners[-1] + 1)]
    residual = []
    for part in parts:
        own = replace(iteration, blocks=[iteration.blocks[i] for i in part])
        variance = own.noise_variance(replace(state, loadings=[state.loadings[i] for i in part]))
        residual.append(float(np.fmax(variance, 1e-6)))
    if modes > len(state.gains):
        plain = replace(iteration, smoothing=replace(iteration.smoothing, alpha=0.0))
        state = plain.decompose(state, modes)
    root = np.float32(np.sqrt(len(state.modes)))
    loadings = [np.vstack([state.loadings[i] for i in part]).T / root for part in parts]
    return Decomposition(state.modes * root, loadings, state.gains, residual)


def _in_one_task(action: Callable[..., Any], iteration: Iteration, *blocks: Block) -> tuple:
    return (action(replace(iteration, blocks=blocks)),)


class HeldBlocks:
    """The sample's blocks, held by the workers, and a way to iterate on them."""

    def __init__(
        self, job: Job, panels: list[Panel], columns: np.ndarray, judged: list[np.ndarray] | None
    ) -> None:
        """With `judged`, validation points are hidden, and scored in each panel's columns."""
        self.job = job
        self.operations = 0.0
        self.stops_early = judged is not None and any(panel.stands_for > 1 for panel in panels)
        pieces = [
            (owner, pixels)
            for owner, panel in enumerate(panels)
            for pixels in spans(panel.shape[2], block_width(panel.shape[2], panel.shape[0]))
        ]
        self.owners = [owner for owner, _ in pieces]
        self.zero = State.zero([part.stop - part.start for _, part in pieces], len(columns))
        self.cells = len(columns) * sum(panel.shape[2] for panel in panels)
        self.blocks = job.runner.hold(
            _pack, [(panels[i], part, columns, judged and judged[i]) for i, part in pieces]
        )

    def run(
        self, action: Callable[..., Any], smoothing: TemporalFilter, most: int, kind: Any
    ) -> Any:
        """One checkpointed step: `action` of an `Iteration` over the blocks."""
        settings, runner = self.job.settings, self.job.runner
        slack = SAMPLE_SLACK if self.stops_early and not smoothing.alpha else 1
        gram = gram_is_cheaper(len(smoothing.times), most)
        rules = Iteration(
            [], smoothing, gram, settings.tolerance * slack, settings.max_iterations, settings.seed
        )
        if self.job.cluster.client and self.cells <= ONE_TASK_CELLS:
            call = [(action, rules, *self.blocks)]
            return self.job.step(lambda: runner.total(_in_one_task, call)[0], kind)
        total = runner.total if self.job.cluster.client or len(self.blocks) > 1 else serial_total
        return self.job.step(lambda: action(replace(rules, blocks=self.blocks, total=total)), kind)

    def converge(
        self, state: State, smoothing: TemporalFilter, modes: int, most: int
    ) -> _Truncation:
        current: _Truncation = self.run(
            partial(_converge, state=state, modes=modes), smoothing, most, _Truncation
        )
        self.operations += current.state.operations
        return current

    def describe(self, state: State, smoothing: TemporalFilter, modes: int) -> Decomposition:
        action = partial(_describe, state=state, owners=self.owners, modes=modes)
        return self.run(action, smoothing, modes, Decomposition)


def _search(
    packed: HeldBlocks, smoothing: TemporalFilter, most: int
) -> tuple[_Truncation, list[float]]:
    """Add one mode at a time until the validation error has risen several times running."""
    fixed = packed.job.settings.modes is not None
    packed.job.stages.expect(most)
    best = current = _Truncation(packed.zero, np.inf)
    curve: list[float] = []
    for modes in range(1, most + 1):
        current = packed.converge(current.state, smoothing, modes, most)
        packed.job.stages.advance()
        curve.append(current.rmse)
        if fixed or modes == 1 or current.rmse < best.rmse:
            best = current
        rises = np.diff(curve[-RISES_TO_STOP - 1 :])
        if not fixed and len(rises) == RISES_TO_STOP and not (rises < 0).any():
            break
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
            break
        smoothing, best, curve = stronger, current, other_curve
    modes = len(best.state.gains)
    width = max(min(widen(modes), len(columns) - 1, sample.size - 1), modes)
    trial = packed.describe(best.state, smoothing, width)

    searching = packed.operations
    del packed
    packed = HeldBlocks(job, sample.panels, columns, None)
    last = packed.converge(best.state, smoothing, modes, most)
    return Fit(
        columns,
        modes,
        trial,
        packed.describe(last.state, smoothing, width),
        curve,
        smoothing.alpha,
        searching + packed.operations,
    )
