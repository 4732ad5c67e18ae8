"""Does an analysis agree with its own error estimates?"""

import numpy as np

from xdineof_tasks import normal
from xdineof_tasks.reduced import estimators
from xdineof_tasks.reduced.markov import Markov

MOST_IMAGES, MOST_PIXELS = 256, 2048
SIGNIFICANCE = 0.05


def check(
    amplitudes: np.ndarray,
    information: np.ndarray,
    scores: np.ndarray,
    covariances: np.ndarray,
    prior: Markov,
    design: np.ndarray,
) -> dict[str, float | bool]:
    """Do DINEOF's `amplitudes` and OI's agree within the OI's error, on some images and (mode,
    pixel) patterns? Beckers et al. (2006), eq. 42 to 54."""
    from scipy.special import chdtri, ndtri  # Slow to import, and only a fit needs them.

    some = slice(None, None, -(-len(amplitudes) // MOST_IMAGES))
    design = np.ascontiguousarray(design[:, :: -(-design.shape[1] // MOST_PIXELS)])
    difference = (
        amplitudes[some]
        - estimators.oi(information[some], scores[some], prior, np.zeros(0)).amplitudes
    )
    squares = (difference @ design) ** 2
    variances = normal.quadratic_forms(design, covariances[some])
    packed = normal.unpack(covariances[some]).astype(float)
    # A ridge keeps covariances that were stored in float32 positive definite.
    packed *= 1 + 1e-5 * np.eye(len(design))
    z = np.linalg.solve(np.linalg.cholesky(2 * packed), difference[..., None])
    critical = chdtri(z.size, SIGNIFICANCE)
    bias = abs(z.mean()) * np.sqrt(z.size)
    return {
        "rms_difference": float(np.sqrt(squares.mean())),
        "rms_error": float(np.sqrt(variances.mean())),
        "share_within_error": float(np.mean(squares <= variances)),
        "bias_z": float(bias),
        "chi_square": float(np.sum(z**2)),
        "chi_square_critical": float(critical),
        "consistent": bool(bias < ndtri(1 - SIGNIFICANCE / 2) and np.sum(z**2) < critical),
    }


def area_means(
    images: np.ndarray,
    misses: np.ndarray,
    design: np.ndarray,
    covariances: np.ndarray,
    truncated: np.ndarray,
    unresolved: np.ndarray,
    noise: np.ndarray,
    inflation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each image with points: their mean miss, and the bound on its standard deviation.

    The bound is that of Kaplan et al. (1997), eq. 18, plus the mean's own `noise`. `images`
    ascends. `design` has the (mode, point) patterns, the last of which have the `truncated`
    variances. So many points as an image's `inflation` share what is `unresolved` by all modes.
    """
    present, starts, counts = np.unique(images, return_index=True, return_counts=True)
    miss, rest, mean_noise, x = (
        np.add.reduceat(each, starts, axis=-1, dtype=float) / counts
        for each in (misses, unresolved, noise, design)
    )
    kept, left = np.split(x, [len(x) - len(truncated)])
    resolved = np.einsum("it,tij,jt->t", kept, normal.unpack(covariances[present]), kept)
    rest *= np.minimum(inflation[present] / counts, 1)
    return miss, np.sqrt(
        2 * (np.maximum(resolved, 0) + truncated @ left**2 + rest) + mean_noise / counts
    )
