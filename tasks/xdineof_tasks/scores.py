"""Scores of an analysis against reference values, as sums that blocks can add to."""

from dataclasses import dataclass, field

import numpy as np

FEWEST_FOR_BASE_ERROR = 10
FEWEST_IMAGES_FOR_TEST = 3


@dataclass
class Misfit:
    """Running statistics of analysis minus reference."""

    count: int = 0
    means: np.ndarray = field(default_factory=lambda: np.zeros(2))
    scatter: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    """Products about the means, which keep their digits on values in kelvin."""
    squares: float = 0.0
    z_squares: float = 0.0
    covered: int = 0

    def add(self, analysis: np.ndarray, reference: np.ndarray, expected: np.ndarray) -> None:
        """`expected` is the predicted standard deviation of each miss."""
        if not (added := len(analysis)):
            return
        pair = np.stack([analysis, reference]).astype(float)
        miss = pair[0] - pair[1]
        z = normalised(miss, expected)
        means = pair.mean(axis=1)
        pair -= means[:, None]
        shift, share = means - self.means, added / (self.count + added)
        self.scatter += pair @ pair.T + np.outer(shift, shift) * self.count * share
        self.means += shift * share
        self.count += added
        self.squares += float(miss @ miss)
        self.z_squares += float(z @ z)
        self.covered += int(np.count_nonzero(abs(z) < 2))

    def scores(self) -> dict[str, float]:
        """NaN where undefined. `z` is the RMS of eq. 55 of Beckers et al. (2006)."""
        count = self.count or np.nan
        spreads = np.sqrt(np.diag(self.scatter) / count)
        varies = (spreads > 1e-12 * abs(self.means)).all()
        return {
            "points": self.count,
            "rmse": float(np.sqrt(self.squares / count)),
            "bias": float(self.means[0] - self.means[1]) if self.count else np.nan,
            "correlation": float(self.scatter[0, 1] / count / spreads.prod()) if varies else np.nan,
            "z": float(np.sqrt(self.z_squares / count)),
            "within_2_sd": self.covered / count,
        }


def normalised(miss: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A constant field is predicted exactly, and a miss of zero then counts as no miss."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(miss == 0, 0.0, miss / expected)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if len(values) else np.nan


def base_error(observations: np.ndarray, reference: np.ndarray, noise: float) -> float:
    """What parts satellite from in-situ values under a clear sky, beyond the satellite's noise.

    This is epsilon_min in eq. 56 of Beckers et al. (2006).
    """
    if len(observations) < FEWEST_FOR_BASE_ERROR:
        return np.nan
    return max(rms(observations - reference) - noise, 0.0)


class Contest:
    """Two analyses' squared misses at the same points, summed by image."""

    def __init__(self, images: int) -> None:
        self.counts, self.ours, self.theirs = np.zeros((3, images))

    def add(self, image: np.ndarray, our_miss: np.ndarray, their_miss: np.ndarray) -> None:
        size = len(self.counts)
        self.counts += np.bincount(image, minlength=size)
        self.ours += np.bincount(image, our_miss**2, size)
        self.theirs += np.bincount(image, their_miss**2, size)

    def scores(self) -> dict[str, float]:
        """The skill of ours over theirs (Beckers et al. 2014, eq. 30), and its significance."""
        count, ours, theirs = (float(a.sum()) for a in (self.counts, self.ours, self.theirs))
        used = self.counts > 0
        return {
            "points": int(count),
            "rmse": float(np.sqrt(ours / (count or np.nan))),
            "other_rmse": float(np.sqrt(theirs / (count or np.nan))),
            "skill": 1 - ours / (theirs or np.nan),
            **t_test((self.theirs - self.ours)[used], self.counts[used]),
        }


def t_test(sums: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """Is the mean difference of squared misses zero? Alvera-Azcárate et al. (2007), eq. 3 to 6.

    The misses within an image are far from independent, so each image is one sample, given as
    the sum of its differences and their count. With one point an image this is the paper's test,
    except that t keeps its sign and a negative correlation earns no extra samples.
    """
    from scipy.special import stdtr

    images = len(sums)
    lag = size = t = p = np.nan
    if images >= FEWEST_IMAGES_FOR_TEST:
        mean = sums.sum() / counts.sum()
        residuals = (sums - mean * counts) / counts.mean()
        if squares := residuals @ residuals:
            lag = residuals[1:] @ residuals[:-1] / squares
            size = images * min((1 - lag) / (1 + lag), 1.0)
            t = mean / np.sqrt(squares / (images - 1) / size)
            p = 2 * stdtr(size - 1, -abs(t)) if size > 1 else np.nan
    return {
        "images": images,
        "lag_correlation": float(lag),
        "effective_size": float(size),
        "t": float(t),
        "p": float(p),
    }
