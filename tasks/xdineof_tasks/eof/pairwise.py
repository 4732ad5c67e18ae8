"""EOFs from the pairwise covariance of gappy data (Kaplan et al. 1997, section 3.2)."""

import numpy as np
import scipy.linalg
import scipy.sparse

MIN_OVERLAP = 3


def pair_sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums of products, and their counts, for (image, pixel) anomalies with NaN in the gaps."""
    seen, known = np.isfinite(values).astype(np.float32), np.nan_to_num(values)
    return known.T @ known, seen.T @ seen


def shapiro_filter(index: np.ndarray, size: int, periodic: bool) -> scipy.sparse.csr_array:
    """The fourth-order Shapiro filter along both axes, with no flux through coasts.

    `index` is a 2-D map of each pixel's row in the matrix, and -1 elsewhere.
    """
    identity = scipy.sparse.eye_array(size, format="csr")
    around = np.hstack([index, index[:, :1]]) if periodic else index
    result = identity
    for first, second in ((index[:-1], index[1:]), (around[:, :-1], around[:, 1:])):
        linked = (first >= 0) & (second >= 0)
        difference = identity[first[linked]] - identity[second[linked]]
        curvature = difference.T @ difference / 4
        result = result @ (identity - curvature @ curvature)
    return result


def scaled_eofs(
    sums: np.ndarray,
    counts: np.ndarray,
    smoothing: scipy.sparse.csr_array,
    areas: np.ndarray,
    noise: np.ndarray,
    modes: int,
) -> np.ndarray:
    """(mode, pixel) patterns, scaled by the roots of their eigenvalues."""
    raw = np.where(counts >= MIN_OVERLAP, sums / np.maximum(counts, 1), 0)
    smoothing = smoothing.astype(raw.dtype)
    covariance = smoothing @ (smoothing @ raw).T
    # The filter takes variance away with the noise; give the signal's share back.
    filtered = np.maximum(covariance.diagonal(), 1e-12)
    restored = np.maximum(filtered, raw.diagonal() - noise)
    weights = np.sqrt(areas / areas.mean())
    factor = (np.sqrt(np.minimum(restored / filtered, 100)) * weights).astype(raw.dtype)
    covariance *= factor
    covariance *= factor[:, None]
    size = len(covariance)
    values, vectors = scipy.linalg.eigh(covariance, subset_by_index=(size - modes, size - 1))
    return (vectors * np.sqrt(np.maximum(values, 1e-12)))[:, ::-1].T / weights
