"""Many small weighted least-squares problems at once.

Symmetric k x k matrices are packed as their upper triangles. Building one for every image, or
for every pixel, is then a single matrix product, and so is an error map.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

STRIP_VALUES = 1_000_000


@cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


def pack(matrices: np.ndarray) -> np.ndarray:
    rows, columns, _ = _triangle(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(packed: np.ndarray) -> np.ndarray:
    size = int((2 * packed.shape[-1]) ** 0.5)
    return np.take(packed, _triangle(size)[2], axis=-1)


def strips(count: int, values_each: int) -> Iterator[slice]:
    """Slices of `count` items that keep temporaries small."""
    step = max(STRIP_VALUES // max(values_each, 1), 64)
    return (slice(start, start + step) for start in range(0, count, step))


def zeroed(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Single-precision `values` where `kept`, and zero elsewhere, also in place of NaN."""
    # Several times faster than `np.where`, which branches on every cell.
    return (values.astype(np.float32, copy=False).view(np.int32) * kept).view(np.float32)


def outer_products(design: np.ndarray) -> np.ndarray:
    """The packed outer product of each column of a (k, points) array with itself."""
    size = len(design)
    products = np.empty((size * (size + 1) // 2, design.shape[1]), design.dtype)
    start = 0
    for row in range(size):
        np.multiply(design[row:], design[row], out=products[start : start + size - row])
        start += size - row
    return products


def normal_equations(
    design: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Packed L.T W L and L.T W d for each row of (problem, point) values and weights.

    `design` is L.T, of shape (k, point). Gaps have zero weight and a finite value.
    """
    size, scores = len(design), (weights * values) @ design.T
    if not (used := weights.any(axis=0)).all():
        design, weights = design.compress(used, axis=1), weights.compress(used, axis=1)
    information = np.zeros((len(values), size * (size + 1) // 2), design.dtype)
    for part in strips(design.shape[1], information.shape[1]):
        information += weights[:, part] @ outer_products(design[:, part]).T
    return information, scores


def quadratic_forms(design: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """i.T C i for each packed C and each column i of `design` (Beckers et al. 2006, eq. 34)."""
    doubled = covariances * pack(2 - np.eye(len(design), dtype=covariances.dtype))
    result = np.empty((len(covariances), design.shape[1]), design.dtype)
    for part in strips(design.shape[1], covariances.shape[1]):
        result[:, part] = doubled @ outer_products(design[:, part])
    return np.maximum(result, 0, out=result)


def solve(information: np.ndarray, scores: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """(information + diag(ridge))^-1 @ scores for each problem, by Cholesky factorisation.

    The loops run over the k rows and the arithmetic over the problems, which for many small
    systems is several times faster than calling LAPACK on each.
    """
    size = scores.shape[1]
    solution = np.empty_like(scores)
    place = _triangle(size)[2]
    for part in strips(len(scores), size * size // 2):
        packed = information[part].T
        if packed.strides[1] != packed.itemsize:
            packed = np.ascontiguousarray(packed)
        factor = np.empty((size, size + 1, packed.shape[1]), scores.dtype)
        factor[:, size] = scores[part].T
        for j in range(size):
            row = factor[j, j:]
            row[:-1] = packed[place[j, j] : place[j, -1] + 1]
            row[0] += ridge[j]
            # Rounding can take a pivot below the ridge, which bounds it in exact arithmetic.
            floor = np.maximum(1e-6 * row[0], ridge[j])
            row -= np.einsum("ip,ijp->jp", factor[:j, j], factor[:j, j:])
            row[0] = np.maximum(row[0], floor)
            row /= np.sqrt(row[0])
        unknowns = factor[:, size]
        for j in reversed(range(size)):
            unknowns[j] -= np.einsum("ip,ip->p", factor[j, j + 1 : size], unknowns[j + 1 :])
            unknowns[j] /= factor[j, j]
        solution[part] = unknowns.T
    return solution


def marginalise(
    information: np.ndarray, scores: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the last modes, of these prior `variances`, into the observation error.

    The Schur complement is what the Woodbury formula makes of Kaplan et al. (1997), eq. 20.
    """
    if not len(variances):
        return information, scores
    kept = scores.shape[1] - len(variances)
    reduced = np.empty((len(scores), kept * (kept + 1) // 2), information.dtype)
    shifted = np.empty((len(scores), kept), scores.dtype)
    for part in strips(len(scores), scores.shape[1] ** 2):
        full = unpack(information[part]).astype(float)
        coupling = full[:, kept:, :kept]
        gain = np.linalg.solve(full[:, kept:, kept:] + np.diag(1 / variances), coupling)
        reduced[part] = pack(full[:, :kept, :kept] - coupling.mT @ gain)
        shifted[part] = scores[part, :kept] - np.einsum("tij,ti->tj", gain, scores[part, kept:])
    return reduced, shifted
