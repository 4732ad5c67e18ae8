"""Choosing which images borrow their validation clouds from which."""

import numpy as np

MAX_RUN = 4
OVERCAST = 0.1
"""Donors with less coverage hide nearly all of an image."""


def borrow_clouds(coverage: np.ndarray, share: float, seed: list[int]) -> np.ndarray:
    """For each image the index of the image whose gaps it borrows, or -1.

    Short runs of images borrow from runs elsewhere in the record, so that the new clouds last as
    real ones do. Runs are added until they are expected to hide `share` of the observations.
    """
    n = len(coverage)
    rng = np.random.default_rng(seed)
    run = int(np.clip(n // 40, 1, MAX_RUN))
    donors = np.full(n, -1)
    starts = np.arange(0, n - run + 1, run)
    seen = np.add.reduceat(coverage[: starts[-1] + run], starts) / run
    # Clear images give the most points, and clouds that cover them look most like real gaps.
    order = np.argsort(-(rng.random(len(starts)) ** (1 / np.maximum(seen, 1e-3))))
    lenders = np.flatnonzero((coverage > 0) & (coverage < 1))
    wanted = share * coverage.sum()
    # Overcast images hide many points at once, yet say little on how many modes to keep.
    overcast = wanted / 2
    for start in starts[order]:
        # A neighbour's clouds would mostly fall on the image's own gaps.
        far = lenders[abs(lenders - start) > run]
        if wanted <= 0 or not len(far):
            continue
        if donors[max(start - 1, 0) : start + run + 1].max() >= 0:
            continue
        targets = np.arange(start, start + run)
        lent = far[(rng.integers(len(far)) + np.arange(run)) % len(far)]
        hidden = coverage[targets] * (1 - coverage[lent])
        if (whole := hidden[coverage[lent] < OVERCAST].sum()) > overcast and donors.max() >= 0:
            continue
        donors[targets] = lent
        overcast -= whole
        wanted -= hidden.sum() - max(-overcast, 0)
        overcast = max(overcast, 0)
    return donors
