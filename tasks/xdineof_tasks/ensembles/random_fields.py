"""Random fields with a given covariance, of which any window can be drawn by itself.

Each is white noise that is tied to its position, and then smoothed. Short scales are smoothed by
the square root of their covariance on the window, which reaches only a few cells. A long scale has
its noise on a coarse lattice of its own, which runs on beyond the window. So two windows agree
where they overlap, but for their outermost cells.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import erf
from typing import NamedTuple

import numpy as np

from xdineof_tasks.ensembles.white_noise import Key, white_noise
from xdineof_tasks.local.covariance import Axes, Covariance, separations, temporal_terms
from xdineof_tasks.local.spectrum import Spectrum, along_rows, along_time

SHORT_PIXELS, SHORT_STEPS = 10.0, 3.5
"""The longest length and time that count as short scales."""
WIDEST_PIXELS = 250.0
"""This length stands for any longer one, such as that of a term for the whole image."""
GAUSSIAN_STEPS = np.array([0.0, 1.0, 2.5, 6.0, 16.0, 40.0, 100.0, 250.0])
"""A long exponential correlation in time is drawn as a sum of Gaussian ones at these scales."""
NODE_SPACING, NODE_REACH = 0.6, 2
"""A lattice's spacing as a share of its scale, and how many nodes it runs on beyond a window."""
NEGLIGIBLE = 1e-5
"""A term with a smaller share of the variance is left out."""
WHITE_IN_TIME = np.array([[0.0, 1.0, np.inf]])


@dataclass(frozen=True)
class GridWindow:
    """Some images, rows and columns of a record, and their place in it."""

    axes: Axes
    rows: np.ndarray
    columns: np.ndarray
    """On a global grid they may run past either end."""
    circumference: int | None
    """The number of columns of a global grid."""
    spacing: tuple[float, float]
    """The usual distance between the grid's rows and its columns, in the units of the `axes`."""
    step: float
    """The usual time between the record's images, in days."""

    def in_pixels(self) -> "GridWindow":
        axes = Axes(self.axes.days, self.rows.astype(float), self.columns.astype(float))
        return replace(self, axes=axes, spacing=(1.0, 1.0))

    def of_images(self, images: np.ndarray) -> "GridWindow":
        return replace(self, axes=replace(self.axes, days=self.axes.days[images]))

    @property
    def labels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whole numbers that tie noise to each time, row and column."""
        columns = self.columns % self.circumference if self.circumference else self.columns
        return np.rint(self.axes.days * 86_400_000), self.rows, columns

    def noise(self, key: Key) -> np.ndarray:
        return white_noise(key, *self.labels)


class _Nodes(NamedTuple):
    """A lattice along one axis."""

    labels: np.ndarray
    weights: np.ndarray
    """The (position, node) weights that give white noise on it a Gaussian correlation."""

    @classmethod
    def of(cls, positions: np.ndarray, scale: float, period: int | None = None) -> "_Nodes":
        if np.isinf(scale):
            return cls(np.zeros(1), np.ones((len(positions), 1), np.float32))
        scale = max(min(scale, period / 3) if period else scale, 1e-3)
        count = round(period / (NODE_SPACING * scale)) if period else None
        spacing = period / count if period and count else NODE_SPACING * scale
        nearest = np.rint(positions / spacing)
        numbers = np.unique(np.add.outer(nearest, np.arange(-NODE_REACH, NODE_REACH + 1)))
        weights = np.exp(-2 * (np.subtract.outer(positions, numbers * spacing) / scale) ** 2)
        weights[weights < 1e-6] = 0
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        return cls(numbers % count if count else numbers, weights.astype(np.float32))


def _by_time_scale(
    covariance: Covariance, step: float
) -> tuple[Covariance, dict[float, np.ndarray]]:
    """Split a covariance into its short terms in time, and the variances at each long scale."""
    short: list[tuple[tuple[float, float, float], np.ndarray]] = []
    lasting: dict[float, np.ndarray] = defaultdict(lambda: np.zeros(len(covariance.lengths)))
    edges = np.sqrt(GAUSSIAN_STEPS[1:] * np.maximum(GAUSSIAN_STEPS[:-1], 0.3)) * step
    for term, variances in zip(covariance.time_terms, covariance.variances.T, strict=True):
        scale, power, period = term.tolist()
        if scale <= SHORT_STEPS * step or np.isfinite(period):
            short.append(((scale, power, period), variances))
        elif power == 2 or np.isinf(scale):
            lasting[round(scale / step, 3)] += variances
        else:  # An exponential is the mean of Gaussians whose scales are half-normal.
            shares = np.diff([0, *(erf(edge / (2 * scale)) for edge in edges), 1])
            for steps, share in zip(GAUSSIAN_STEPS.tolist(), shares, strict=True):
                if steps <= SHORT_STEPS:
                    short.append(((steps * step, 2.0, np.inf), share * variances))
                else:
                    lasting[steps] += share * variances
    terms, columns = zip(
        *short or [((0.0, 1.0, np.inf), 0 * covariance.variances[:, 0])], strict=True
    )
    return Covariance(covariance.lengths, np.array(terms), np.transpose(columns), 0.0), lasting


def _label(scale: float) -> int:
    """Return a number for the key of a scale's noise, which is the same in every window."""
    return int(min(scale, 1e6) * 1000)


class _NarrowPart(NamedTuple):
    """The short lengths of one time scale, or of all short ones."""

    label: int
    spectrum: Spectrum
    """Its `power` holds standard deviations."""
    nodes: _Nodes | None

    @classmethod
    def of(
        cls, label: int, covariance: Covariance, axes: Axes, nodes: _Nodes | None
    ) -> "_NarrowPart":
        spectrum = Spectrum.of(covariance.pruned(), axes)
        return cls(label, replace(spectrum, power=np.sqrt(spectrum.power)), nodes)

    def draw(self, key: Key, window: GridWindow) -> np.ndarray:
        times, rows, columns = window.labels
        noise = white_noise(
            (*key, 0, self.label), self.nodes.labels if self.nodes else times, rows, columns
        )
        field = self.spectrum.to_grid(self.spectrum.from_grid(noise) * self.spectrum.power)
        return along_time(field, self.nodes.weights) if self.nodes else field


class _WidePart(NamedTuple):
    """One long length, at all its time scales."""

    number: int
    rows: _Nodes
    columns: _Nodes
    in_time: dict[int, _Nodes]

    def along_row_nodes(self, key: Key) -> np.ndarray:
        """Return a draw at every image and column, but only at the nodes along y."""
        at_nodes = sum(
            along_time(
                white_noise(
                    (*key, 1 + self.number, label), times, self.rows.labels, self.columns.labels
                ),
                weights,
            )
            for label, (times, weights) in self.in_time.items()
        )
        return along_rows(np.asarray(at_nodes), self.columns.weights)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return np.where(abs(root) > 1e-12, root, 0).astype(np.float32)


class RandomField:
    """Draws a field with this covariance, without its noise, on one window."""

    def __init__(self, covariance: Covariance, window: GridWindow) -> None:
        self.window, self._narrow, self._wide = window, list[_NarrowPart](), list[_WidePart]()
        short, lasting = _by_time_scale(covariance, window.step)
        least, axes = NEGLIGIBLE * covariance.variances.sum(), window.axes
        nodes = {steps: _Nodes.of(axes.days, steps * window.step) for steps in lasting}
        pixels = np.minimum(covariance.lengths / window.spacing, WIDEST_PIXELS)
        is_narrow = np.sqrt(pixels.prod(axis=1)) <= SHORT_PIXELS

        if (variances := short.variances * is_narrow[:, None]).sum() > least:
            self._narrow.append(_NarrowPart.of(0, replace(short, variances=variances), axes, None))
        for steps, of_lengths in lasting.items():
            if (variances := of_lengths * is_narrow).sum() > least:
                at_nodes = replace(axes, days=np.arange(len(nodes[steps].labels), dtype=float))
                part = Covariance(covariance.lengths, WHITE_IN_TIME, variances[:, None], 0.0)
                self._narrow.append(_NarrowPart.of(_label(steps), part, at_nodes, nodes[steps]))

        correlations = temporal_terms(short.time_terms, separations(axes.days))
        for number in np.flatnonzero(
            ~is_narrow & (covariance.variances.sum(axis=1) > least)
        ).tolist():
            root = _square_root(np.tensordot(short.variances[number], correlations, 1))
            in_time = {0: _Nodes(window.labels[0], root)}
            for steps, (labels, weights) in nodes.items():
                if variance := lasting[steps][number]:
                    in_time[_label(steps)] = _Nodes(labels, weights * np.float32(variance**0.5))
            rows = _Nodes.of(window.rows, pixels[number, 0])
            columns = _Nodes.of(window.columns, pixels[number, 1], window.circumference)
            self._wide.append(_WidePart(number, rows, columns, in_time))

    def draw(self, key: Key) -> np.ndarray:
        field = np.zeros([len(labels) for labels in self.window.labels], np.float32)
        for narrow in self._narrow:
            field += narrow.draw(key, self.window)
        if self._wide:
            at_nodes = np.concatenate([wide.along_row_nodes(key) for wide in self._wide], axis=1)
            field += np.hstack([wide.rows.weights for wide in self._wide]) @ at_nodes
        return field
