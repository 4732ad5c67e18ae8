"""The DINEOF iteration (Beckers and Rixen 2003; Alvera-Azcarate et al. 2005) over blocks."""

from dataclasses import dataclass, replace

import numpy as np

from xdineof_tasks.eof.lanczos import block_lanczos, descending_eigh, orthonormal
from xdineof_tasks.eof.resident import Fill, Refill, Residents
from xdineof_tasks.eof.temporal_filter import TemporalFilter

SPARE_VECTORS = 5


def gram_is_cheaper(images: int, modes: int) -> bool:
    """Compare operations per cell and iteration, for a search up to this many modes.

    Forming the Gram matrix is an extra pass. The matrix-free step lags the fill by an iteration
    instead, and is charged half as much again for that.
    """
    return images <= 2 * modes + 2 * SPARE_VECTORS


def refill_bytes(images: int, modes: int, filtered: bool) -> int:
    """The size of the temporal factors that each pass adds to a `Fill`."""
    basis = (modes + SPARE_VECTORS) * (2 if filtered else 1)
    return 4 * images * (basis + modes)


@dataclass(frozen=True)
class State:
    """A truncated decomposition, with what the next iteration starts from."""

    fill: Fill
    """U times the singular values, and V."""
    singular_values: np.ndarray
    gains: np.ndarray
    """The factor by which the filter damps each mode: loadings = X @ V * gains."""
    subspace: np.ndarray
    """W: the modes and a few spare vectors."""
    passes: int = 0
    """The passes that the last `Iteration.converge` took."""
    converged: bool = False

    @classmethod
    def zero(cls, images: int) -> "State":
        """Return the first state, in which all gaps are zero."""
        none = np.zeros((images, 0), np.float32)
        return cls(Fill.saved([], none), np.zeros(0), np.zeros(0), none)


@dataclass(frozen=True)
class Iteration:
    """Blocks, and the rules for iterating on them."""

    blocks: Residents
    smoothing: TemporalFilter
    use_gram: bool
    tolerance: float
    max_iterations: int
    seed: int

    def converge(self, state: State, modes: int) -> State:
        """Alternate decomposition and refill until the gaps change by less than the tolerance."""
        state, previous = self._widen(state, modes), state
        for passes in range(1, self.max_iterations + 1):
            following, change = self._step(state, previous, modes)
            previous, state = state, following
            # A pass measures the change that the step before it made.
            if passes > 1 and change < self.tolerance:
                return replace(state, passes=passes, converged=True)
        return replace(state, passes=self.max_iterations)

    def operations(self, state: State) -> int:
        """For each cell, the floating-point operations in the products that led to `state`."""
        (images, width), modes = state.subspace.shape, len(state.gains)
        sweep = 2 * modes + 4 * width + 2 * width * bool(self.smoothing.alpha)
        return state.passes * (sweep + self.use_gram * (2 * modes + images))

    def decompose(self, state: State, modes: int, passes: int = 6) -> State:
        """The leading modes of the matrix as `state` fills it, without refilling."""
        fixed = result = self._widen(state, modes)
        for _ in range(1 if self.use_gram else passes):
            result, _ = self._step(replace(fixed, subspace=result.subspace), fixed, modes)
        return result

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
        if self.use_gram:
            gram = self.blocks.gram(state.fill, previous.fill)
            subspace = block_lanczos(smoothing.apply(smoothing.apply(gram).T), subspace, modes)
        smoothed = smoothing.apply_transposed(subspace)
        basis = np.hstack([subspace, smoothed]) if smoothing.alpha else subspace
        basis = basis.astype(np.float32)
        key, energy, product, (squares, count) = self.blocks.sweep(
            state.fill, previous.fill, basis, subspace.shape[1]
        )
        # Rayleigh-Ritz for F X.T X F.T within the subspace, then one block power step beyond it.
        values, rotation = descending_eigh(smoothed.T @ product)
        kept, singular = rotation[:, :modes], np.sqrt(values[:modes])
        norms = np.sqrt(np.maximum(np.sum(kept * (energy @ kept), axis=0), 1e-30))
        gains = singular / norms if smoothing.alpha else np.ones(modes)
        mixing, vectors = (each.astype(np.float32) for each in (kept * gains, subspace @ kept))
        following = State(
            fill=state.fill.after(key, Refill(basis, mixing, vectors)),
            singular_values=singular,
            gains=gains,
            subspace=orthonormal(smoothing.apply(product @ rotation)),
        )
        return following, float(np.sqrt(squares / max(count, 1)))
