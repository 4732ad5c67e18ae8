"""The leading modes of a complete matrix X, from sums over its pixels of X.T @ X or X.T @ X @ W."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xdineof_tasks.eof.lanczos import descending_eigh, orthonormal
from xdineof_tasks.eof.temporal_filter import TemporalFilter

GRAM_IMAGES = 512
"""With up to so many images, forming X.T @ X costs less than the further passes that block Lanczos
needs."""
SPARE_VECTORS = 24
"""Reading X costs more than multiplying it, so a wide block is cheaper than another pass."""
MOST_PASSES = 5
SETTLED = 0.1
"""Passes end once the last half step explained less than this share of what the modes leave."""

Multiply = Callable[[np.ndarray], tuple[np.ndarray, float]]
"""A function of W that returns the (member, image, vector) parts of X.T @ X @ W, and the sum of the
squares of X."""


@dataclass(frozen=True)
class Modes:
    vectors: np.ndarray
    """The temporal modes V, as (image, mode)."""
    energies: np.ndarray
    """(member, mode): each member's part of the squared singular values."""


def gram_suits(images: int, modes: int) -> bool:
    return images <= max(GRAM_IMAGES, MOST_PASSES * (modes + SPARE_VECTORS))


def from_gram(grams: np.ndarray, modes: int) -> Modes:
    """Find the leading modes from the (member, image, image) parts of X.T @ X."""
    vectors = descending_eigh(grams.sum(axis=0))[1][:, :modes]
    return Modes(_upright(vectors), np.maximum(np.sum(vectors * (grams @ vectors), axis=1), 0))


def from_products(
    multiply: Multiply, images: int, modes: int, seed: int, settled: float = SETTLED
) -> Modes:
    """Block Lanczos with one pass over X for each block.

    The modes are those of X projected on the span of X @ W, for all blocks W so far. That is half
    a step further than the Ritz vectors of the same passes.
    """
    block = orthonormal(
        np.random.default_rng(seed).standard_normal((images, modes + SPARE_VECTORS))
    )
    blocks, parts = [], []
    while True:
        part, squares = multiply(block)
        blocks.append(block)
        parts.append(part)
        basis, products = np.hstack(blocks), np.concatenate(parts, axis=2)
        projected, whitening, ritz = _project(basis, products.sum(axis=0))
        values, rotation = (each[..., :modes] for each in descending_eigh(projected.T @ projected))
        left = max(squares - values.sum(), 1e-5 * squares)
        if values.sum() - ritz[:modes].sum() <= settled * left or len(blocks) == MOST_PASSES:
            break
        block = orthonormal(np.hstack([basis, part.sum(axis=0)]))[:, basis.shape[1] :]
    energies = _energies(basis, products, whitening @ rotation * np.sqrt(values))
    return Modes(_upright(orthonormal(projected @ rotation)), energies)


def _project(basis: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, ...]:
    """B and C such that Q = X @ W @ C is orthonormal and Q @ B.T nearest to X; the Ritz values."""
    ritz, turn = descending_eigh(basis.T @ product)
    # Directions below the rounding of single precision hold nothing of X.
    whitening = turn * (ritz > 1e-7 * ritz[0]) / np.sqrt(ritz + 1e-30)
    return product @ whitening, whitening, ritz


def _energies(basis: np.ndarray, products: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The (member, mode) sums of the squares of X @ W @ `mixing`."""
    return np.maximum(np.sum(mixing * (basis.T @ products @ mixing), axis=1), 0)


@dataclass(frozen=True)
class Truncated:
    """DINEOF's approximation of X: the loadings X @ W @ `mixing`, times `modes.vectors`."""

    modes: Modes
    mixing: np.ndarray
    gains: np.ndarray


def truncate(basis: np.ndarray, products: np.ndarray, smoothing: TemporalFilter) -> Truncated:
    """All modes of F X.T X F.T that one pass gives, from each member's part of X.T @ X @ W."""
    projected, whitening, _ = _project(basis, products.sum(axis=0))
    vectors, singular, _ = np.linalg.svd(smoothing.apply(projected), full_matrices=False)
    vectors = _upright(vectors)
    loadings = projected.T @ vectors
    gains = np.ones(len(singular))
    if smoothing.alpha:
        gains = singular / np.maximum(np.linalg.norm(loadings, axis=0), 1e-15)
    mixing = whitening @ loadings * gains
    return Truncated(Modes(vectors, _energies(basis, products, mixing)), mixing, gains)


def _upright(vectors: np.ndarray) -> np.ndarray:
    """Give the vectors signs that do not depend on rounding."""
    largest = vectors[abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * np.sign(largest)
