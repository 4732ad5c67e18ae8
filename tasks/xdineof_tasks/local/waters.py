"""Waters that lie close together, but that the data show to vary apart.

Two pixels on either side of some land are compared with pixels as far apart on open water. Where
they differ far more, their shores belong to separate waters. Patches of water are then joined
through the widest channels first, as long as that unites no such shores.
"""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.census import without_gaps

WIDEST_LAND, PATCH = 40, 8
"""The widest land across which shores are compared, and the side of a patch of water, in pixels."""
APART = 6.0
"""The mean squared difference across land, over that across water."""
FEWEST_PAIRS, FEWEST_IMAGES = 30, 4


def _crossings(sea: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(4, crossing) along rows: both shores, then the pixel as far out from each, or -1."""
    rows, columns = np.nonzero(sea)
    widths = np.diff(columns)
    at = np.flatnonzero((np.diff(rows) == 0) & (widths > 1) & (widths <= WIDEST_LAND))
    rows, first, widths = rows[at], columns[at], widths[at]
    land = np.cumsum(~sea, axis=1)
    ends = [pixels[rows, first], pixels[rows, first + widths]]
    for shore, out in ((first, first - widths), (first + widths, first + 2 * widths)):
        inside = out.clip(0, sea.shape[1] - 1)
        is_open = (inside == out) & sea[rows, inside] & (land[rows, inside] == land[rows, shore])
        ends.append(np.where(is_open, pixels[rows, inside], -1))
    return np.array(ends)


def _patches(sea: np.ndarray) -> np.ndarray:
    """A number from 1 up for each connected piece of water in each square, and 0 on land."""
    from scipy.ndimage import label

    rows, columns = (np.arange(size) + np.arange(size) // PATCH for size in sea.shape)
    spaced = np.zeros((rows[-1] + 1, columns[-1] + 1), bool)
    spaced[np.ix_(rows, columns)] = sea
    return label(spaced)[0][np.ix_(rows, columns)]


def _channels(patches: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """(pair, 2): the patches that touch, by falling width and then by rising `rank`."""
    first = np.concatenate([patches[1:].ravel(), patches[:, 1:].ravel()])
    second = np.concatenate([patches[:-1].ravel(), patches[:, :-1].ravel()])
    touch = (first != second) & (first > 0) & (second > 0)
    pairs, widths = np.unique([first[touch], second[touch]], axis=1, return_counts=True)
    return pairs.T[np.lexsort([rank[pairs].max(axis=0), -np.minimum(widths, PATCH // 2)])]


def _joined(count: int, links: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The group of each patch, once all `links` are made that unite no pair that is `apart`."""
    groups = np.arange(count)
    for pair in links:
        first, second = groups[pair]
        if first != second:
            tried = np.where(groups == second, first, groups)
            if (tried[apart[0]] != tried[apart[1]]).all():
                groups = tried
    return groups


@dataclass(frozen=True, eq=False)
class Shores:
    sea: np.ndarray
    crossings: np.ndarray
    patches: np.ndarray

    @classmethod
    def of(cls, sea: np.ndarray) -> "Shores":
        pixels = np.arange(sea.size).reshape(sea.shape)
        crossings = np.hstack([_crossings(sea, pixels), _crossings(sea.T, pixels.T)])
        if not crossings.size:
            return cls(sea, crossings, sea)
        patches = _patches(sea)
        return cls(sea, crossings[:, np.subtract(*patches.flat[crossings[:2]]) != 0], patches)

    def _compared(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (2, pair) patches that face each other, and whether they vary apart."""
        series = values.reshape(len(values), -1)[:, self.crossings]
        across, beside = series[:, 0] - series[:, 1], series[:, :2] - series[:, 2:]
        beside[:, self.crossings[2:] < 0] = np.nan
        facing = np.sort(self.patches.flat[self.crossings[:2]], axis=0)
        pairs, which = np.unique(facing, axis=1, return_inverse=True)

        def sums(differences: np.ndarray) -> np.ndarray:
            both = np.square(without_gaps(differences)), differences == differences
            return np.array([np.bincount(which, layer.sum(axis=0)) for layer in both])

        (squares, counts), (usual, known) = sums(across), sums(beside.reshape(-1, len(which)))
        images = np.zeros(len(counts))
        np.maximum.at(images, which, np.count_nonzero(across == across, axis=0))
        enough = (np.minimum(counts, known) >= FEWEST_PAIRS) & (images >= FEWEST_IMAGES)
        return pairs, enough & (squares * known > APART * usual * counts)

    def waters(self, values: np.ndarray) -> list[np.ndarray]:
        """The mask of each separate water, the largest first. `values` has NaN in its gaps."""
        if not self.crossings.size:
            return [self.sea]
        pairs, apart = self._compared(values)
        if not apart.any():
            return [self.sea]
        from scipy.ndimage import distance_transform_cdt

        patches, count = self.patches, self.patches.max() + 1
        away = distance_transform_cdt(~np.isin(patches, pairs[:, apart]))
        rank = np.bincount(patches.ravel(), away.ravel()) / np.bincount(patches.ravel()).clip(1)
        groups = _joined(count, _channels(patches, rank), pairs[:, apart])
        sizes = np.bincount(groups[patches[self.sea]], minlength=count)
        # Waters that nothing sets apart from the largest join it.
        main = int(sizes.argmax())
        facing = groups[pairs[:, apart]]
        others = np.setdiff1d(facing, main)
        labels = np.where(np.isin(groups, others), groups, main)[patches]
        return [self.sea & (labels == label) for label in (main, *others)]
