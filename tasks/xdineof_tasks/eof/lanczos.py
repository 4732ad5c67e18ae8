"""Leading eigenvectors by warm-started block Lanczos."""

import numpy as np

RESTARTS = 50
DEPTH = 4


def orthonormal(vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis whose first j columns span the first j of `vectors`."""
    return np.linalg.qr(vectors)[0]


def descending_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first and never negative, and eigenvectors of a symmetric matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def block_lanczos(matrix: np.ndarray, start: np.ndarray, wanted: int) -> np.ndarray:
    """Return as many Ritz vectors as `start` has columns, the first `wanted` of them converged.

    Successive DINEOF iterations barely move the eigenvectors, so one short Krylov sequence from
    the last ones is nearly always enough. ARPACK cannot start from a block.
    """
    size, width = start.shape
    for _ in range(RESTARTS):
        basis = start
        while basis.shape[1] < min(size, DEPTH * width):
            basis = orthonormal(np.hstack([basis, matrix @ basis[:, -width:]]))
        values, rotation = descending_eigh(basis.T @ matrix @ basis)
        start = basis @ rotation[:, :width]
        misfit = np.linalg.norm(matrix @ start - start * values[:width], axis=0)
        if np.all(misfit[:wanted] <= 1e-5 * values[:wanted] + 1e-9 * values[0]):
            break
    return start
