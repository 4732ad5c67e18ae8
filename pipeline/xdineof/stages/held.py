"""The DINEOF iteration on a sample whose blocks the workers hold.

Between passes the loadings stay with their blocks, and between steps they lie in scratch.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.cubes.matrix import Panel
from xdineof.cubes.regions import spans
from xdineof.execution import trees
from xdineof.execution.job import Array, Job
from xdineof.execution.origins import Shelf
from xdineof.stages.sample import block_width
from xdineof.storage.fetching import Declared, Fetch
from xdineof_tasks.eof import blocks
from xdineof_tasks.eof.blocks import Block, Factors
from xdineof_tasks.eof.iteration import (
    SPARE_VECTORS,
    Iteration,
    State,
    gram_is_cheaper,
    refill_bytes,
)
from xdineof_tasks.eof.resident import Fill, Resident, Residents
from xdineof_tasks.eof.temporal_filter import TemporalFilter
from xdineof_tasks.reduced.regression import Regression
from xdineof_tasks.sums import serial_total

SAMPLE_SLACK = 3.0
"""An unfiltered search on a sample stops this much sooner. What converges last is the amplitudes
of very cloudy images, and those are solved for directly once every pixel has its loadings."""
ONE_TASK_CELLS = 6_000_000
"""A sample of up to so many cells is iterated inside one task, since a pass over it takes less time
than a round trip through a scheduler."""
UNSAVED_BYTES = 100_000_000
"""DINEOF saves its loadings before the temporal factors of its passes take more than this."""
STEP_PASSES = 64
"""The most passes between two saves. The client keeps their factors, in case a block is lost."""
SUBSPACE_COPIES = 20
"""The client holds about so many copies of the modes: in its states, its products and its tasks."""
FEWEST_STEP_PASSES = 4
"""The first pass of a step cannot tell whether the iteration has converged."""


def client_bytes(images: int, modes: int) -> int:
    """Return what the client needs for a search up to so many modes. It seldom gets that back."""
    unsaved = min(STEP_PASSES * refill_bytes(images, modes, filtered=True), UNSAVED_BYTES)
    return unsaved + SUBSPACE_COPIES * 8 * images * (modes + SPARE_VECTORS)


@dataclass(frozen=True)
class Decomposition:
    """Temporal modes, and their loadings."""

    amplitudes: np.ndarray
    """(fitted column, mode), with a mean square of one."""
    loadings: list[Array]
    """(mode, 1, pixel) on each member's sample: the scaled EOFs L of Beckers et al. (2006), eq. 17.
    There are none once all pixels have refined the modes."""
    powers: list[np.ndarray]
    """For each member, the mean square of each mode's loadings."""
    gains: np.ndarray
    residual: list[float]
    """For each member, the variance that the modes leave unexplained (eq. 15)."""

    def leading(self, modes: int) -> "Decomposition":
        dropped = [float(powers[modes:].sum()) for powers in self.powers]
        return Decomposition(
            self.amplitudes[:, :modes],
            self.loadings,
            [powers[:modes] for powers in self.powers],
            self.gains[:modes],
            [left + more for left, more in zip(self.residual, dropped, strict=True)],
        )

    def regression(self, member: int, columns: np.ndarray, images: int) -> Regression:
        """The per-pixel problem that DINEOF converges to, with a prior on each loading."""
        amplitudes = np.zeros((images, len(self.gains)), np.float32)
        amplitudes[columns] = self.amplitudes
        damping = len(columns) * np.maximum(1 / np.maximum(self.gains, 1e-6) - 1, 0)
        residual = self.residual[member]
        return Regression(amplitudes, damping + residual / (self.powers[member] + 1e-12), residual)


@dataclass(frozen=True, eq=False)
class Truncation:
    """A state whose loadings are saved, and its RMSE at the validation points."""

    state: State
    loadings: list[Array]
    rmse: float


def _pack(
    panel: Panel, member: int, pixels: slice, columns: np.ndarray, judged: np.ndarray | None
) -> Resident:
    region = slice(0, panel.shape[0]), slice(0, 1), pixels
    values = panel.values.read(region)[columns, 0].T
    hidden = panel.points.read(region)[columns, 0].T & (judged is not None)
    block = Block.pack(values, hidden, hidden if judged is None else hidden & judged)
    return Resident(block, member, pixels)


def _pack_reads(panel: Panel, member: int, pixels: slice, *_: Any) -> Iterator[Fetch]:
    for field in (panel.values, panel.points):
        yield from field.reads((slice(0, panel.shape[0]), slice(0, 1), pixels))


def _save(targets: Sequence[Array], scale: float, resident: Resident, factors: Factors) -> tuple:
    """Save a block's loadings. Return their sums of squares by member, and the misfit at the
    points."""
    loadings = factors.loadings.T * np.float32(scale)
    targets[resident.member][:, :, resident.pixels] = loadings[:, None]
    squares = np.zeros((len(targets), len(loadings)))
    squares[resident.member] = np.einsum("kp,kp->k", loadings, loadings, dtype=float)
    return squares, *blocks.misfit(resident.block, factors)


def _variance_left(members: int, resident: Resident, factors: Factors) -> tuple[np.ndarray]:
    sums = np.zeros((2, members))
    sums[:, resident.member] = blocks.variance_left(resident.block, factors)
    return (sums,)


def _temporal_part(state: State) -> dict:
    """All of a state but its loadings, in a form that can be saved."""
    rest = {name: value for name, value in vars(state).items() if name != "fill"}
    return {"state": rest, "modes": state.fill.modes}


def _joined(temporal: dict, loadings: list[Array]) -> State:
    return State(Fill.saved(loadings, temporal["modes"]), **temporal["state"])


def _converge(iteration: Iteration, state: State, modes: int, targets: list[Array]) -> dict:
    state = iteration.converge(state, modes)
    _, squares, count = iteration.blocks.sum(partial(_save, targets, 1), state.fill)
    rmse = (squares / count) ** 0.5 if count else np.nan
    return _temporal_part(state) | {"rmse": rmse}


def _describe(iteration: Iteration, state: State, modes: int, targets: list[Array]) -> dict:
    ((left, count),) = iteration.blocks.sum(partial(_variance_left, len(targets)), state.fill)
    if modes > len(state.gains):
        plain = replace(iteration, smoothing=replace(iteration.smoothing, alpha=0.0))
        state = plain.decompose(state, modes)
    root = len(state.subspace) ** 0.5
    return {
        "amplitudes": state.fill.modes * root,
        "squares": iteration.blocks.sum(partial(_save, targets, 1 / root), state.fill)[0],
        "gains": state.gains,
        "residual": np.maximum(left / np.maximum(count, 1), 1e-6).tolist(),
    }


def _in_one_task(action: Callable[..., Any], iteration: Iteration, *held: Resident) -> tuple:
    return (action(replace(iteration, blocks=Residents(held))),)


class HeldBlocks:
    """The sample's blocks, held by the workers, and a way to iterate on them."""

    def __init__(
        self, job: Job, panels: list[Panel], columns: np.ndarray, judged: list[np.ndarray] | None
    ) -> None:
        """With `judged`, validation points are hidden, and scored in each panel's columns."""
        self.job = job
        self.operations = 0.0
        self.zero = Truncation(State.zero(len(columns)), [], np.inf)
        self._stops_early = judged is not None and any(panel.stands_for > 1 for panel in panels)
        self._sizes = [(p.shape[2], block_width(p.shape[2], p.shape[0])) for p in panels]
        self._cells = len(columns) * sum(panel.shape[2] for panel in panels)
        self._pieces = [
            (panel, member, pixels, columns, judged and judged[member])
            for member, panel in enumerate(panels)
            for pixels in spans(*self._sizes[member])
        ]
        self._held: list[Any] = []
        self._shelf = Shelf()

    def release(self) -> None:
        """Free the blocks. A step that has to be repeated packs them again."""
        self._held = []

    def converge(
        self, start: Truncation, smoothing: TemporalFilter, modes: int, most: int
    ) -> Truncation:
        """`most` is the number of modes that the search may reach."""
        current, left = start, self.job.settings.max_iterations
        fitting = UNSAVED_BYTES // refill_bytes(len(smoothing.times), modes, bool(smoothing.alpha))
        passes = min(max(fitting, FEWEST_STEP_PASSES), STEP_PASSES)
        while left and (current is start or not current.state.converged):
            rules, targets = self._rules(smoothing, most, min(left, passes)), self._arrays(modes)
            step = self._run(rules, _converge, current, modes, targets)
            self.discard(*{current} - {start})
            state = _joined(step, targets)
            current, left = Truncation(state, targets, step["rmse"]), left - state.passes
            self.operations += rules.operations(state) * self._cells
        return current

    def describe(self, done: Truncation, smoothing: TemporalFilter, modes: int) -> Decomposition:
        """Carry a finished state on to so many modes, and return them with each member's
        loadings."""
        targets = self._arrays(modes)
        description = self._run(self._rules(smoothing, modes, 0), _describe, done, modes, targets)
        powers = [
            squares / size
            for squares, (size, _) in zip(description["squares"], self._sizes, strict=True)
        ]
        return Decomposition(
            description["amplitudes"],
            targets,
            powers,
            description["gains"],
            description["residual"],
        )

    def discard(self, *truncations: Truncation) -> None:
        self.job.discard(*(array for each in truncations for array in each.loadings))

    def _arrays(self, modes: int) -> list[Array]:
        return [self.job.array((modes, 1, size), (modes, 1, width)) for size, width in self._sizes]

    def _rules(self, smoothing: TemporalFilter, most: int, passes: int) -> Iteration:
        settings = self.job.settings
        slack = SAMPLE_SLACK if self._stops_early and not smoothing.alpha else 1
        gram = gram_is_cheaper(len(smoothing.times), most)
        tolerance = settings.tolerance * slack
        return Iteration(Residents([]), smoothing, gram, tolerance, passes, settings.seed)

    def _run(
        self,
        rules: Iteration,
        function: Callable[..., dict],
        start: Truncation,
        modes: int,
        targets: list[Array],
    ) -> dict:
        """One checkpointed step, which fills the `targets`.

        The job keeps the step in case they are lost. A search takes hundreds of steps, so the
        state that each starts from waits on the shelf.
        """
        take, loadings = (
            self._shelf.put(trees.to_bytes(_temporal_part(start.state))),
            start.loadings,
        )

        def compute() -> dict:
            state = _joined(trees.from_bytes(take()), loadings)
            action = partial(function, state=state, modes=modes, targets=targets)
            runner, on_workers = self.job.runner, self.job.cluster.client is not None
            held = self._held = self._held or runner.hold(
                Declared(_pack, _pack_reads), self._pieces
            )
            if on_workers and self._cells <= ONE_TASK_CELLS:
                return runner.total(partial(_in_one_task, action, rules), [tuple(held)])[0]
            total = runner.total if on_workers or len(held) > 1 else serial_total
            return action(replace(rules, blocks=Residents(held, total)))

        return self.job.step(compute, staged=True)
