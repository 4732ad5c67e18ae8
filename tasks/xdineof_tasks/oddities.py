"""Finding codes, classes and constants among the measurements in a sample of images."""

import numpy as np

IMAGES, CELLS = 48, 1024
"""The sample has at most so many images, and about so many cells of each."""
MOST_CODES, CODE_SHARE = 8, 0.01
"""Up to so many codes at each end of the values are looked for, in this share of them or more."""
MOST_CLASSES, FEWEST_VALUES = 16, 200
FEWEST_TIMES, CONSTANT_SHARE = 8, 0.02
"""A cell is constant if so many observations of it are equal. This share of the cells counts."""


def sampled_indices(shape: tuple[int, int, int]) -> list[np.ndarray]:
    """Return the images, the rows and the columns of the sample of a cube."""
    rows = min(shape[1], max(round(CELLS**0.5), CELLS // shape[2]))
    counts = IMAGES, rows, CELLS // rows
    return [
        np.unique(np.linspace(0, size - 1, count).round().astype(int))
        for size, count in zip(shape, counts, strict=True)
    ]


def codes(sample: np.ndarray) -> np.ndarray:
    """Return the few values that recur at the ends of the sample, far from all the rest."""
    values, counts = np.unique(sample[np.isfinite(sample)].astype(float), return_counts=True)
    if len(values) <= 4 * MOST_CODES:
        return np.empty(0)
    # Measurements go on from the inner values without a gap that is wider than all of them.
    reach = values[-MOST_CODES - 1] - values[MOST_CODES]
    breaks = np.flatnonzero(np.diff(values) > reach) + 1
    first = max(breaks[breaks <= MOST_CODES], default=0)
    stop = min(breaks[breaks > MOST_CODES], default=len(values))
    apart = np.r_[:first, stop : len(values)]
    apart = apart[counts[apart] > 2]
    return values[apart] if counts[apart].sum() >= CODE_SHARE * counts.sum() else np.empty(0)


def classes(sample: np.ndarray) -> np.ndarray:
    """Return the values of a sample that has just a few, all of them whole numbers."""
    known = sample[np.isfinite(sample)]
    values = np.unique(known)
    are_few = 2 < len(values) <= MOST_CLASSES and len(known) >= FEWEST_VALUES
    return values if are_few and not (values % 1).any() else np.empty(0)


def constant_cells(sample: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the share of the cells that never change while others do, and their values.

    A value that changing cells often take too, as at the limit of a quantity, does not count.
    """
    series = sample.reshape(len(sample), -1)
    series = series[:, np.isfinite(series).sum(axis=0) >= FEWEST_TIMES]
    lowest = np.nanmin(series, axis=0, initial=np.inf)
    is_constant = lowest == np.nanmax(series, axis=0, initial=-np.inf)
    changing = series[:, ~is_constant]
    values, counts = np.unique(changing[np.isfinite(changing)], return_counts=True)
    is_constant &= ~np.isin(lowest, values[counts > CODE_SHARE * counts.sum()])
    share = is_constant.sum() / max(len(lowest), 1)
    if share < CONSTANT_SHARE or len(values) <= 4 * MOST_CODES:
        return 0.0, np.empty(0)
    return float(share), np.unique(lowest[is_constant])
