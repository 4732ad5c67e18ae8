"""Choosing which images borrow their validation clouds from which."""

from collections.abc import Iterator

import numpy as np

MAX_RUN = 4
OVERCAST = 0.1
"""Donors with less coverage hide all, or nearly all, of an image."""
MOST_OVERCAST = 0.4
"""The largest share of the points that such donors give. These say little on fine scales."""
HIDDEN_SHARE, MOST_HIDDEN = 0.25, 0.4
"""An image's own shifted gaps should hide the first share of its observations, and at most the
second. That is more than borrowed clouds hide, since one image has few gaps to learn from."""
MOST_SHIFTS, SHIFTS_TRIED = 8, 16
SHIFTED_PIXELS = 256
"""Shifts are chosen on a grid that is thinned to at most this side."""


def _runs(coverage: np.ndarray, length: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Runs of images in random order. Clear ones tend to come first: they give the most points."""
    starts = np.arange(0, len(coverage) - length + 1, length)
    seen = np.add.reduceat(coverage[: starts[-1] + length], starts) / length
    for start in starts[np.argsort(-(rng.random(len(starts)) ** (1 / np.maximum(seen, 1e-3))))]:
        yield np.arange(start, start + length)


def _lend(
    donors: np.ndarray,
    coverage: np.ndarray,
    lenders: np.ndarray,
    wanted: float,
    length: int,
    rng: np.random.Generator,
) -> None:
    """Give runs of images the gaps of runs of `lenders`, until they hide `wanted` images' worth."""
    for targets in _runs(coverage, length, rng):
        if wanted <= 0:
            return
        # A neighbour's clouds would mostly fall on the image's own gaps, unless it is overcast.
        far = lenders[(abs(lenders - targets[0]) > length) | (coverage[lenders] < OVERCAST)]
        if (
            len(far)
            and donors[max(targets[0] - 1, 0) : targets[-1] + 2].max() < 0
            and coverage[targets].any()
        ):
            donors[targets] = far[(rng.integers(len(far)) + np.arange(length)) % len(far)]
            wanted -= coverage[targets] @ (1 - coverage[donors[targets]])


def borrow_clouds(coverage: np.ndarray, share: float, seed: int, strips: int = 1) -> np.ndarray:
    """For each strip of each image, the index of the image whose gaps it borrows, or -1.

    Short runs of images borrow from runs elsewhere in the record, so that the new clouds last as
    real ones do. Together they are expected to hide `share` of the observations. Overcast images
    lend to all strips at once, so that the points also stand for images with no data.
    """
    rng = np.random.default_rng(seed)
    length = int(np.clip(len(coverage) // 40, 1, MAX_RUN))
    overcast = coverage < min(OVERCAST, coverage.max() / 2)
    wanted = share * coverage.sum()
    whole = wanted * min(
        (1 - coverage[overcast]).sum() / max((1 - coverage).sum(), 1e-9), MOST_OVERCAST
    )
    shared = np.full(len(coverage), -1)
    if whole >= coverage[~overcast].mean() / 2:
        # In runs as long as the record's own, but several of them.
        lasting = overcast.sum() / np.count_nonzero(np.diff(overcast, prepend=False) & overcast)
        most = min(length, lasting, whole / coverage[~overcast].mean() / 4)
        _lend(shared, coverage, np.flatnonzero(overcast), whole, max(int(most), 1), rng)
        wanted -= whole
    donors = np.tile(shared, (strips, 1))
    for of_strip in donors:
        _lend(of_strip, coverage, np.flatnonzero(~overcast & (coverage < 1)), wanted, length, rng)
    return donors


def cloud_shifts(seen: np.ndarray, domain: np.ndarray, seed: int) -> np.ndarray:
    """Choose the (shift, axis) distances by which an image's gaps are laid over its observations.

    `seen` is the share of the images that observe each pixel. An observation is hidden if it meets
    a gap at every shift, so the cloudier the image, the more shifts it takes.
    """
    rng, stride = np.random.default_rng(seed), -(-max(seen.shape) // SHIFTED_PIXELS)
    seen, domain = seen[::stride, ::stride], domain[::stride, ::stride]
    gaps, hidden = (1 - seen) * domain, seen
    shifts: list[np.ndarray] = []
    while len(shifts) < MOST_SHIFTS and hidden.sum() >= MOST_HIDDEN * seen.sum():
        tried = (rng.uniform(0.15, 0.85, (SHIFTS_TRIED, 2)) * seen.shape).astype(int)
        results = [hidden * np.roll(gaps, -shift, (0, 1)) for shift in tried]
        best = np.argmin([abs(each.sum() - HIDDEN_SHARE * seen.sum()) for each in results])
        hidden, shifts = results[best], [*shifts, tried[best] * stride]
    return np.array(shifts)
