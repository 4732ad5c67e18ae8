"""The DINEOF iteration (Beckers and Rixen 2003; Alvera-Azcarate et al. 2005) over blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from xdineof_tasks.eof import blocks as products
from xdineof_tasks.eof.blocks import Factors
from xdineof_tasks.eof.lanczos import block_lanczos, descending_eigh, orthonormal
from xdineof_tasks.eof.temporal_filter import TemporalFilter

SPARE_VECTORS = 5

Total = Callable[[Callable[..., tuple], Sequence[tuple]], tuple]
"""Calls a function on each tuple of arguments and adds up the results, element by element."""


def add(first: tuple, second: tuple) -> tuple:
    """Arrays and numbers are summed, and lists are joined."""
    return tuple(a + b for a, b in zip(first, second, strict=True))


def serial_total(function: Callable[..., tuple], arguments: Sequence[tuple]) -> tuple:
    return reduce(add, (function(*each) for each in arguments))


def gram_is_cheaper(images: int, modes: int) -> bool:
    """Compare operations per cell and iteration, for a search up to this many modes.

    Forming the Gram matrix is an extra pass. The matrix-free step lags the fill by an iteration
    instead, and is charged half as much again for that.
    """
    return images <= 2 * modes + 2 * SPARE_VECTORS


@dataclass(frozen=True)
class State:
    """A truncated decomposition, with what the next iteration starts from."""

    loadings: list[np.ndarray]
    """U times the singular values, for each block."""
    modes: np.ndarray
    """V."""
    singular_values: np.ndarray
    gains: np.ndarray
    """The factor by which the filter damps each mode: loadings = X @ V * gains."""
    subspace: np.ndarray
    """W: the modes and a few spare vectors."""
    operations: float = 0.0
    """Floating-point operations in the matrix products of the last `converge`."""

    @classmethod
    def zero(cls, pixels: Sequence[int], images: int) -> "State":
        """Gaps at zero, for blocks of these many pixels."""
        loadings = [np.zeros((count, 0), np.float32) for count in pixels]
        none = np.zeros((images, 0), np.float32)
        return cls(loadings, none, np.zeros(0), np.zeros(0), none)

    def factors(self) -> list[Factors]:
        return [Factors(loadings, self.modes) for loadings in self.loadings]


@dataclass(frozen=True)
class Iteration:
    """Blocks, and the rules for iterating on them. `total` decides where the blocks run."""

    blocks: Sequence[Any]
    smoothing: TemporalFilter
    use_gram: bool
    tolerance: float
    max_iterations: int
    seed: int
    total: Total = serial_total

    def converge(self, state: State, modes: int) -> State:
        """Alternate decomposition and refill until the gaps change by less than the tolerance."""
        state, previous = self._widen(state, modes), state
        for iteration in range(self.max_iterations):
            following, change = self._step(state, previous, modes)
            previous, state = state, following
            # A pass measures the change that the step before it made.
            if iteration and change < self.tolerance:
                break
        images, width = state.subspace.shape
        per_cell = (
            2 * modes
            + 4 * width
            + 2 * width * bool(self.smoothing.alpha)
            + self.use_gram * (2 * modes + images)
        )
        return replace(
            state, operations=(iteration + 1.0) * per_cell * images * sum(map(len, state.loadings))
        )

    def decompose(self, state: State, modes: int, passes: int = 6) -> State:
        """The leading modes of the matrix as `state` fills it, without refilling."""
        fixed = result = self._widen(state, modes)
        for _ in range(1 if self.use_gram else passes):
            result, _ = self._step(replace(fixed, subspace=result.subspace), fixed, modes)
        return result

    def validation_rmse(self, state: State) -> float:
        return self._mean(products.misfit, state) ** 0.5

    def noise_variance(self, state: State) -> float:
        """Beckers et al. (2006), eq. 15."""
        return self._mean(products.variance_left, state)

    def _mean(self, function: Callable[..., tuple], state: State) -> float:
        total, count = self.total(function, list(zip(self.blocks, state.factors(), strict=True)))
        return total / count if count else float("nan")

    def _widen(self, state: State, modes: int) -> State:
        images, have = state.subspace.shape
        width = min(modes + SPARE_VECTORS, images)
        if have >= width:
            return state
        fresh = np.random.default_rng([self.seed, have]).standard_normal((images, width - have))
        state = replace(state, subspace=orthonormal(np.hstack([state.subspace, fresh])))
        # Random vectors would spoil the first refill, so a cold start turns them first.
        return state if have else replace(state, subspace=self.decompose(state, modes, 3).subspace)

    def _step(self, state: State, previous: State, modes: int) -> tuple[State, float]:
        smoothing, subspace = self.smoothing, state.subspace
        filled = list(zip(self.blocks, state.factors(), strict=True))
        if self.use_gram:
            (gram,) = self.total(products.gram, filled)
            subspace = block_lanczos(smoothing.apply(smoothing.apply(gram).T), subspace, modes)
        smoothed = smoothing.apply_transposed(subspace)
        basis = np.hstack([subspace, smoothed]) if smoothing.alpha else subspace
        shared = basis.astype(np.float32), subspace.shape[1]
        projections, energy, product, (squares, count) = self.total(
            products.sweep,
            [
                (*now, before, *shared)
                for now, before in zip(filled, previous.factors(), strict=True)
            ],
        )
        # Rayleigh-Ritz for F X.T X F.T within the subspace, then one block power step beyond it.
        values, rotation = descending_eigh(smoothed.T @ product)
        kept, singular = rotation[:, :modes], np.sqrt(values[:modes])
        norms = np.sqrt(np.maximum(np.sum(kept * (energy @ kept), axis=0), 1e-30))
        gains = singular / norms if smoothing.alpha else np.ones(modes)
        scaling = (kept * gains).astype(np.float32)
        following = State(
            loadings=[np.dot(projection, scaling) for projection in projections],
            modes=(subspace @ kept).astype(np.float32),
            singular_values=singular,
            gains=gains,
            subspace=orthonormal(smoothing.apply(product @ rotation)),
        )
        return following, float(np.sqrt(squares / max(count, 1)))
